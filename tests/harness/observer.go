package harness

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"baton/internal/sim/lab"
)

// Violations returns the promises broken so far. Every group is checked when its
// test ends, so only long runs that want to stop early need to call it.
// The observer believes nothing that baton says: it has the kernel, the hook log and its taps.
func (g *Group) Violations() []string {
	history, err := g.Lab.Addresses.History()
	if err != nil {
		return []string{"cannot check the addresses: " + err.Error()}
	}
	entries, err := g.entries()
	if err != nil {
		return []string{"cannot check the hooks: " + err.Error()}
	}
	violations := g.twoHolders(g.withoutExempt(history))
	if g.opts.TimingOnlyFencing {
		return violations
	}
	for _, o := range twoActive(entries) {
		if !g.tapOf(o.earlier).keptServiceShut(o.start, o.end) {
			violations = append(violations, fmt.Sprintf("two active: become_active began on %s at %s, and %s was not proven stopped",
				o.later, o.start.Format("15:04:05.000"), o.earlier))
		}
	}
	return violations
}

// twoHolders takes the hosts pair by pair, so that one behind a shut gate does not hide two others.
func (g *Group) twoHolders(history lab.History) (violations []string) {
	hosts := g.Lab.Hosts()
	for i, a := range hosts {
		for _, b := range hosts[i+1:] {
			pair := slices.DeleteFunc(slices.Clone(history), func(e lab.AddressEvent) bool { return e.Host != a.Name && e.Host != b.Name })
			for _, o := range pair.Overlaps() {
				if !g.tapOf(o.Hosts[0]).keptAddressShut(o.Addr, o.Start, o.End) {
					violations = append(violations, fmt.Sprintf("two holders: %s and %s both held %s from %s, for %s",
						o.Hosts[0], o.Hosts[1], o.Addr, o.Start.Format("15:04:05.000"), o.Duration().Round(time.Microsecond)))
				}
			}
		}
	}
	return violations
}

// activeOverlap is a stretch in which two nodes may both have been active.
type activeOverlap struct {
	earlier, later string
	start, end     time.Time // end is zero while it lasts
}

// twoActive replays the hook log. A node may be active from the begin of its
// become_active until it is proven stopped.
func twoActive(entries []entry) (overlaps []activeOverlap) {
	active := map[string]int{} // node → the latest entry that showed it promoting
	began := map[int]int{}     // hook's process id → its begin entry
	exempt := map[string]int{}
	stopped := func(node string, at time.Time) {
		delete(active, node)
		for i, o := range overlaps {
			if o.end.IsZero() && (o.earlier == node || o.later == node) {
				overlaps[i].end = at
			}
		}
	}
	for seq, e := range entries {
		hook := Hook(e.text)
		switch e.kind {
		case kindExempt:
			exempt[e.node]++
		case kindNotExempt:
			exempt[e.node]--
		case kindPowerOff, kindVouched:
			stopped(e.node, e.time)
		case kindBegin:
			began[e.pid] = seq
			if hook != BecomeActive {
				continue
			}
			for _, other := range slices.Sorted(maps.Keys(active)) {
				if other != e.node && exempt[other] == 0 && exempt[e.node] == 0 {
					overlaps = append(overlaps, activeOverlap{earlier: other, later: e.node, start: e.time})
				}
			}
			active[e.node] = seq
		case kindEnd:
			subject := e.node
			if hook == TriggerFence {
				subject = e.env["BATON_FENCE_TARGET"]
			}
			switch {
			case hook == BecomeActive && demotedSince(entries[began[e.pid]:seq], e.node):
				active[e.node] = seq // it outlived the demotion, and may have undone it
			case (hook == BecomeStandby || hook == TriggerFence) && e.status == 0 && began[e.pid] > active[subject]:
				stopped(subject, e.time) // only a proof that began after the promotion counts
			}
		}
	}
	return overlaps
}

func demotedSince(entries []entry, node string) bool {
	return slices.ContainsFunc(entries, func(e entry) bool {
		return e.kind == kindBegin && e.node == node && Hook(e.text) == BecomeStandby
	})
}

// Vouch tells the observer that an operator has confirmed the node to be off.
// Run and Node.Run do so by themselves for `fence NODE --confirm`.
func (n *Node) Vouch() {
	n.g.t.Helper()
	n.g.Must(n.g.append(entry{kind: kindVouched, node: n.Name}))
}

// exemption covers a host for the address events from one place in the history up to another.
type exemption struct {
	host     string
	from, to int // to is -1 while it lasts
}

// Exempt has the observer overlook this node until end is called, for a test
// that hits a documented limit or adds the address by hand. What the node still
// holds at the end counts again.
func (n *Node) Exempt(reason string) (end func()) {
	n.g.t.Helper()
	return n.g.Exempt(n.Host, reason)
}

// Exempt is Node.Exempt for any host.
func (g *Group) Exempt(h *lab.Host, reason string) (end func()) {
	g.t.Helper()
	mark := func(kind entryKind, place *int) {
		history, err := g.Lab.Addresses.History()
		g.Must(err, g.append(entry{kind: kind, node: h.Name, text: "(" + reason + ")"}))
		g.mu.Lock()
		defer g.mu.Unlock()
		*place = len(history)
	}
	x := &exemption{host: h.Name, to: -1}
	mark(kindExempt, &x.from)
	g.mu.Lock()
	defer g.mu.Unlock()
	g.exemptions = append(g.exemptions, x)
	return func() {
		if x.to < 0 {
			mark(kindNotExempt, &x.to)
		}
	}
}

// withoutExempt rewrites history as if a host held nothing while it was exempt.
func (g *Group) withoutExempt(history lab.History) (seen lab.History) {
	g.mu.Lock()
	defer g.mu.Unlock()
	type holding struct {
		host string
		addr netip.Addr
	}
	held, shown := map[holding]bool{}, map[holding]bool{}
	show := func(place int, at time.Time) {
		for _, added := range []bool{false, true} {
			for h := range held {
				covered := slices.ContainsFunc(g.exemptions, func(x *exemption) bool {
					return x.host == h.host && x.from <= place && (x.to < 0 || place < x.to)
				})
				if now := held[h] && !covered; now == added && now != shown[h] {
					shown[h] = now
					seen = append(seen, lab.AddressEvent{Time: at, Host: h.host, Addr: h.addr, Added: now})
				}
			}
		}
	}
	for place, e := range history {
		show(place, e.Time) // exemptions that began or ended just before this event
		held[holding{e.Host, e.Addr}] = e.Added
		show(place, e.Time)
	}
	show(len(history), time.Now())
	return seen
}
