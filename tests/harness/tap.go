package harness

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"baton/internal/sim/lab/netns"
)

const (
	tapLink  = "tap0"
	tapEvery = 20 * time.Millisecond
)

// Link-local, so that neither baton nor the lab takes them for the host's own.
var (
	tapHost4, tapObserver4 = netip.MustParseAddr("169.254.7.1"), netip.MustParseAddr("169.254.7.2")
	tapHost6, tapObserver6 = netip.MustParseAddr("fe80::7:1"), netip.MustParseAddr("fe80::7:2")
)

// tap is the observer's own wire to one host. It bypasses the switch, so it tells
// a kernel that shuts clients out from one that is only cut off from them.
type tap struct {
	node      *Node
	ns        *netns.NS
	service   []*Caller
	addresses map[netip.Addr]*Caller
	control   *Caller // no gate stops it, so it shows that the wire works
}

func (n *Node) addTap() {
	g := n.g
	g.t.Helper()
	ns, err := netns.New()
	g.Must(err)
	n.tap = &tap{node: n, ns: ns, addresses: map[netip.Addr]*Caller{}}
	near, far, err := netns.Veth(ns, tapLink, n.Host.NS, tapLink)
	g.Must(err)
	for observer, host := range map[netip.Addr]netip.Addr{tapObserver4: tapHost4, tapObserver6: tapHost6} {
		g.Must(wireEnd(ns, near, observer, far, host), wireEnd(n.Host.NS, far, host, near, observer),
			ns.Netlink().RouteAdd(&netlink.Route{LinkIndex: near.Attrs().Index, Gw: host.AsSlice()}))
	}
	n.tap.control = g.call(ns, tapHost4, UngatedDatagrams, tapEvery)
	n.tap.service = []*Caller{g.call(ns, tapHost4, overlappingConnections, tapEvery), g.call(ns, tapHost4, Datagrams, tapEvery)}
	for _, addr := range g.Addresses {
		n.tap.addresses[addr] = g.call(ns, addr, UngatedDatagrams, tapEvery)
	}
}

// wireEnd fixes the neighbour, so that no silence is due to a lost ARP request.
func wireEnd(ns *netns.NS, link netlink.Link, own netip.Addr, peerLink netlink.Link, peer netip.Addr) error {
	subnet := &net.IPNet{IP: own.AsSlice(), Mask: net.CIDRMask(own.BitLen()-2, own.BitLen())}
	return errors.Join(
		ns.Netlink().AddrAdd(link, &netlink.Addr{IPNet: subnet, Flags: unix.IFA_F_NODAD}),
		ns.Netlink().NeighSet(&netlink.Neigh{
			LinkIndex: link.Attrs().Index, State: netlink.NUD_PERMANENT, IP: peer.AsSlice(), HardwareAddr: peerLink.Attrs().HardwareAddr,
		}))
}

func (t *tap) close() {
	if t != nil {
		t.ns.Close()
	}
}

// tapOf returns nil for a host that has none. Such a tap finds nothing shut.
func (g *Group) tapOf(host string) *tap {
	if n := g.find(host); n != nil {
		return n.tap
	}
	return nil
}

func (t *tap) keptServiceShut(start, end time.Time) bool {
	return t != nil && !slices.ContainsFunc(t.service, func(c *Caller) bool { return !t.keptOut(c, start, end) })
}

func (t *tap) keptAddressShut(addr netip.Addr, start, end time.Time) bool {
	return t != nil && t.addresses[addr] != nil && t.keptOut(t.addresses[addr], start, end)
}

// keptOut reports whether c got no reply from start to end, which is zero for now. Silence
// alone proves nothing: c must have had replies before, and have asked in vain meanwhile.
func (t *tap) keptOut(c *Caller, start, end time.Time) bool {
	for range 100 { // the overlap may have only just begun
		until := cmp.Or(end, time.Now())
		inVain := t.askedInVain(c, start, until)
		if len(c.Replies(t.node, start, until)) > 0 || len(c.Replies(t.node, time.Time{}, start)) == 0 {
			return false
		}
		if inVain {
			return true
		}
		time.Sleep(tapEvery)
	}
	return false
}

// askedInVain also takes the last request before start, since an overlap can be shorter than tapEvery.
func (t *tap) askedInVain(c *Caller, start, end time.Time) bool {
	var wireWorked time.Time
	for _, r := range t.control.Requests() {
		if r.Host != "" {
			wireWorked = r.Sent
		}
	}
	requests := c.Requests()
	for i, r := range requests {
		if r.Sent.After(end) || i+1 < len(requests) && requests[i+1].Sent.Before(start) {
			continue
		}
		// A datagram is lost once a later one has had its reply. A connection may only be slow.
		lost := c.Style != overlappingConnections && r.Host == "" && wireWorked.After(r.Sent.Add(2*tapEvery))
		if lost || errors.Is(r.Err, unix.ECONNREFUSED) {
			return true
		}
	}
	return false
}
