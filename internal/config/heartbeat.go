package config

import (
	"cmp"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

func listenRow() key {
	return splitRow("heartbeat.listen", onRestart, scalar(parseHeartbeat, showHeartbeat),
		func(c *Config) Heartbeat { return Heartbeat{Off: c.Heartbeat.Off, Listen: c.Heartbeat.Listen} },
		func(c *Config, h Heartbeat) { c.Heartbeat.Off, c.Heartbeat.Listen = h.Off, h.Listen })
}

// parseHeartbeat takes no 0 for off, which could as well mean "any port".
func parseHeartbeat(s string) (Heartbeat, error) {
	switch {
	case strings.EqualFold(s, "auto"):
		return Heartbeat{}, nil
	case isOff(s) && s != "0":
		return Heartbeat{Off: true}, nil
	}
	return Heartbeat{Listen: s}, nil
}

func showHeartbeat(h Heartbeat) string {
	if h.Off {
		return "off"
	}
	return cmp.Or(h.Listen, "auto")
}

// Advertised returns the two parts of a valid Advertise. The port is 0 if it is the listener's own.
func (h Heartbeat) Advertised() (host string, port uint16) {
	host, digits := splitOptionalPort(h.Advertise)
	n, _ := strconv.ParseUint(digits, 10, 16)
	return host, uint16(n)
}

func splitOptionalPort(s string) (host, port string) {
	if host, port, err := net.SplitHostPort(s); err == nil {
		return host, port
	}
	return strings.TrimSuffix(strings.TrimPrefix(s, "["), "]"), ""
}

func (v *validator) advertise() {
	const key = "heartbeat.advertise"
	h := v.Heartbeat
	if h.Advertise == "" {
		return
	}
	host, port := splitOptionalPort(h.Advertise)
	_, notSwitch := parseBool(host)
	if err := cmp.Or(checkHost(host), checkPort(cmp.Or(port, "1"), 1)); err != nil || notSwitch == nil || strings.EqualFold(host, "auto") {
		v.refuse(true, key, "%s is not HOST or HOST:PORT; write it like 203.0.113.7 or 203.0.113.7:7946, or leave it out", quote(h.Advertise))
		return
	}
	ip, _ := netip.ParseAddr(host)
	v.refuse(ip.IsUnspecified() || ip.IsMulticast() || ip.Zone() != "", key, "no other host can send to %s; give the address at which they reach this one", ip)
	v.refuse(v.VIP.Has(ip), key, "%s is a floating address, which a standby does not hold; give the address at which the others reach this host", ip)
	_, bound := splitOptionalPort(h.Listen)
	anyPort := !h.Off && cmp.Or(bound, "0") == "0"
	v.refuse(port != "" && anyPort, key, `has a port, but baton listens on a new one at each start; set heartbeat.listen to the port that it is forwarded to, like ":%s"`, port)
}
