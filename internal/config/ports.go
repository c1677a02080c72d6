package config

import (
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"
)

// MinGateTimeout is the least failover_timeout with fence.ports. It leaves the
// kernel time to take each refresh of the gate.
const MinGateTimeout = 500 * time.Millisecond

const dhcpPort = 67

// Protocol is the transport of a Port. The zero value is TCP.
type Protocol uint8

// The protocols.
const (
	TCP Protocol = iota
	UDP
)

func (p Protocol) String() string {
	if p == UDP {
		return "udp"
	}
	return "tcp"
}

// Port is a local port of the service. Its text is "5432" or "53/udp".
type Port struct {
	Number   uint16
	Protocol Protocol
}

func (p Port) String() string {
	if p.Protocol == TCP {
		return strconv.Itoa(int(p.Number))
	}
	return fmt.Sprintf("%d/%s", p.Number, p.Protocol)
}

// MarshalText returns the text that UnmarshalText reads.
func (p Port) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads "5432", "5432/tcp" or "53/udp".
func (p *Port) UnmarshalText(text []byte) error {
	port, err := parsePort(string(text))
	if err == nil {
		*p = port
	}
	return err
}

var portList = list(parsePort, Port.String)

func parsePort(s string) (Port, error) {
	digits, protocol, named := strings.Cut(s, "/")
	number, err := strconv.ParseUint(digits, 10, 16)
	switch {
	case err != nil || number == 0:
		return Port{}, fmt.Errorf("%s is not a port; list single numbers from 1 to 65535, like 5432 or 53/udp", quote(s))
	case !named || strings.EqualFold(protocol, TCP.String()):
		return Port{uint16(number), TCP}, nil
	case strings.EqualFold(protocol, UDP.String()):
		return Port{uint16(number), UDP}, nil
	}
	return Port{}, fmt.Errorf("%s is neither tcp nor udp; write it like 5432 or 53/udp", quote(s))
}

func (v *validator) gate() {
	const key = "fence.ports"
	ports := v.Fence.Ports
	if len(ports) > MaxListItems {
		v.refuse(true, key, "the list is longer than the limit of %d", MaxListItems)
		return
	}
	v.refuse(len(ports) > 0 && v.FailoverTimeout < MinGateTimeout, key,
		"needs a failover_timeout of at least %s, not %s; raise that, or remove the ports", MinGateTimeout, v.FailoverTimeout)
	own := v.ownPorts()
	for i, p := range ports {
		v.refuse(p.Number == 0, key, "0 is not a port")
		v.refuse(slices.Contains(ports[:i], p), key, "%s is listed twice; remove one", p)
		v.refuse(own[p] != "", key, "%s is baton's own port (%s), which must stay open; list only the service's ports", p, own[p])
	}
}

// ownPorts maps the ports on which baton listens to the keys that name them.
func (c Config) ownPorts() map[Port]string {
	own := map[Port]string{}
	add := func(key, address string, protocol Protocol) {
		_, digits, _ := net.SplitHostPort(address)
		if p, err := parsePort(digits); err == nil {
			own[Port{p.Number, protocol}] = key
		}
	}
	add("heartbeat.listen", c.Heartbeat.Listen, UDP)
	add("http.listen", c.HTTP.Listen, TCP)
	if m, ok := c.Etcd.Embedded.Member(c.Node); ok {
		add(membersKey, m.Address, TCP)
		add(membersKey, m.peerAddress(), TCP)
	}
	return own
}

// GatedPorts returns the ports that this node's gate covers. A node that is never active has no gate.
func (c Config) GatedPorts() []Port {
	if c.WitnessOnly {
		return nil
	}
	return c.Fence.Ports
}
