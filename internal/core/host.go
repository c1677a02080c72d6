// A node that could not take over says so beforehand, and does not try.
//
// A holder is treated more gently, since a move costs clients more than a blink
// does. It rides out a short loss of its link, and other trouble only shows in status.

package core

import (
	"slices"
	"strings"
	"time"
)

// link is the state of the addresses' interfaces.
type link struct {
	LinkChanged
	changedAt Time
	// lost is how long it had been down at changedAt, less the time that it had been
	// up since. So a link that is down more than up is not taken for one that blinked.
	lost time.Duration
}

func (n *Node) linkUp() bool { return n.fitness.link.Up || !n.hasAddress() }

func (e LinkChanged) apply(n *Node) {
	l := &n.fitness.link
	if !e.Up && e != l.LinkChanged {
		n.warn("this node cannot hold the address: " + e.Why)
	}
	switch span := n.now - l.changedAt; {
	case e.Up == l.Up:
	case e.Up:
		l.lost, l.changedAt = min(l.lost+span, n.cfg.Timings.FailoverTimeout), n.now
	default:
		l.lost, l.changedAt = max(l.lost-span, 0), n.now
	}
	l.LinkChanged = e
}

// linkLost reports whether the holder must give way for want of a link. Once it has
// begun to promote, it rides out as long a loss as its deadline allows a silent cut.
func (n *Node) linkLost(t *tenure) bool {
	l := &n.fitness.link
	if n.linkUp() {
		return false
	}
	return t.phase == fencing || n.dueOrWake(l.changedAt-l.lost+short(t.timings.FailoverTimeout))
}

func (e HostChecked) apply(n *Node) {
	switch {
	case e == n.fitness.host:
	case e.Trouble == "":
		n.inform("this host is ready to take over again")
	default:
		n.warn("this host could not take over: " + e.Trouble)
	}
	n.fitness.host, n.fitness.hostKnown = e, true
}

// maxAdvice bounds each topic's share of the member record.
const maxAdvice = 4 << 10

type advice struct {
	byTopic [topics][]string
	text    string
}

func (e Advised) apply(n *Node) {
	a, size := &n.fitness.advice, 0
	a.byTopic[e.Topic] = nil
	for _, line := range e.Lines {
		size += len(line) + 1
		if size <= maxAdvice {
			a.byTopic[e.Topic] = append(a.byTopic[e.Topic], strings.ReplaceAll(line, "\n", " "))
		}
	}
	a.text = strings.Join(slices.Concat(a.byTopic[:]...), "\n")
}
