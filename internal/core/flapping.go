// A service that fails wherever it goes, a little after a good start, is past the
// back-off and max_relocate. Such terms are counted in the record, so that the
// nodes take turns, and leave longer and longer between them.
//
// This only changes who asks for a term, and when. Neither promise rests on it.

package core

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"baton/internal/record"
)

// flapWindow is how long a term must serve for its failure to be no flap.
func (c *Config) flapWindow() time.Duration { return max(time.Minute, 2*c.goodStart()) }

func (n *Node) outlivedFlaps(t *tenure) bool { return n.dueOrWake(t.servingSince + n.cfg.flapWindow()) }

// countFlap notes in the finished term next whether it was one more flap.
func (n *Node) countFlap(t *tenure, next *record.Term) {
	running := n.view.Term
	if !t.failed || !running.Story.Served || t.retiredAt >= t.servingSince+n.cfg.flapWindow() {
		return
	}
	next.Flaps, next.Tried = running.Flaps+1, append(without(slices.Clone(running.Tried), n.cfg.Node), n.cfg.Node)
	if next.Flapping() {
		n.warn(fmt.Sprintf("the role is flapping: %d terms in a row have failed soon after they began, so the next waits %v", next.Flaps, FlapDelay(next)))
	}
}

// FlapDelay is how long after the end of t the nodes that have had a try hold back. t may be nil.
func FlapDelay(t *record.Term) time.Duration {
	if !t.Flapping() {
		return 0
	}
	return backoff(t.Flaps-record.FlapLimit+1, 2*time.Second, 30*time.Second)
}

// campaignFrom returns when this node may begin to ask for the vacant term.
func (n *Node) campaignFrom() Time {
	rec := n.view.Term
	if !rec.Flapping() || rec.Heir() == n.cfg.Node || !slices.Contains(rec.Tried, n.cfg.Node) {
		return longAgo
	}
	return n.view.overSince + FlapDelay(rec)
}

// compareTurn puts first the node that has not been tried, or was tried longest ago. One flap changes no rank.
func compareTurn(t *record.Term, a, b *record.Member) int {
	if t == nil || t.Flaps < 2 {
		return 0
	}
	return cmp.Compare(slices.Index(t.Tried, a.Node), slices.Index(t.Tried, b.Node))
}
