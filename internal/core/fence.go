// No node is promoted until every other node on the fencing list is proven stopped.
// This is the second promise.
//
// The proofs are the node's own word, a fence hook, and a watchdog's time. Waits
// count from when this node first saw the entry, by when that holder's deadline had
// passed. fence.wait only presumes, so it is the last resort, and no use after a failed demotion.
// A gate presumes too, but needs no wait and no demotion.

package core

import (
	"fmt"
	"slices"
	"time"

	"baton/internal/record"
)

// fenceProof clears one entry of the fencing list. It names the term too, so that it
// cannot clear a newer entry for the same node.
type fenceProof struct {
	node     string
	term     uint64
	presumed bool // by fence.wait or a gate, neither of which stops the service
}

// GuardHeadStart is how long a supervisor has to ask for the demotion, once the
// deadline has passed, before its guard runs it unasked.
const GuardHeadStart = 100 * time.Millisecond

// demotionWait is how long after its term's end a node that can still demote has done so.
func demotionWait(s record.Suspect) time.Duration {
	if s.Fencing.Wait == 0 {
		return 0
	}
	return GuardHeadStart + long(s.Fencing.Wait)
}

// presumable reports whether a node may be passed over with no proof.
func presumable(s *record.Suspect) bool { return !s.DemotionFailed || s.Fencing.Gate }

// Unprovable returns an entry of the fencing list that the candidate has no
// means to clear, or nil. t may be nil.
func Unprovable(t *record.Term, candidate *record.Profile) *record.Suspect {
	if t == nil || candidate.CanFence {
		return nil
	}
	for i := range t.Unproven {
		if s := &t.Unproven[i]; s.Node != candidate.Node && !presumable(s) && s.Fencing.Watchdog == 0 {
			return s
		}
	}
	return nil
}

func (t *tenure) proven(s record.Suspect) bool {
	return slices.Contains(t.fenceProofs, fenceProof{node: s.Node, term: s.Term})
}

// yieldToSuspect gives the term up if the list has an entry that this node cannot clear, and reports whether it did.
func (n *Node) yieldToSuspect() bool {
	s := Unprovable(n.view.Term, &n.cfg.Profile)
	if s != nil {
		n.retire(s.Node + " failed to demote, and this node has no fence agent or trigger_fence hook")
	}
	return s != nil
}

// proveStopped reports whether every other node on the list is accounted for, and works toward that.
func (n *Node) proveStopped(t *tenure) bool {
	rec := n.view.Term
	if n.yieldToSuspect() {
		return false
	}
	done, targeted := true, false
	for _, s := range rec.Unproven {
		seen, watchdog := n.view.firstSeenAt(s), s.Fencing.Watchdog
		switch {
		case s.Node == n.cfg.Node || t.proven(s):
			continue
		case watchdog > 0 && n.dueOrWake(seen+long(watchdog)):
			t.fenceProofs = append(t.fenceProofs, fenceProof{node: s.Node, term: s.Term})
			continue
		case n.cfg.CanFence:
			if !n.service.busy() {
				t.waiting = obstruction{"running trigger_fence for " + s.Node, s.Node}
				if n.cfg.FenceAgents {
					t.waiting.text = "running the fence agents for " + s.Node
				}
				n.run(RunHook{Hook: TriggerFence, FenceTarget: s.Node, Reason: fmt.Sprintf("%s is not proven stopped after its term %d", s.Node, s.Term)})
			}
			targeted = targeted || n.service.running.FenceTarget == s.Node
		case watchdog > 0:
			t.waiting = obstruction{"waiting " + long(watchdog).String() + " for " + s.Node + "'s watchdog to reset it", s.Node}
		case s.Fencing.Gate || n.dueOrWake(seen+demotionWait(s)):
			continue
		default:
			t.waiting = obstruction{"waiting " + demotionWait(s).String() + " (fence.wait) for " + s.Node + " to demote itself", s.Node}
		}
		done = false
	}
	if !targeted && n.service.running.Hook == TriggerFence {
		n.killHook() // its target was proven stopped some other way
	}
	return done
}

func (n *Node) fenced(node, failure string) {
	if failure != "" {
		n.fail(failure)
		return
	}
	// No newer entry for the node can appear while we hold the term.
	if s := n.view.Term.Suspect(node); s != nil {
		n.tenure.fenceProofs = append(n.tenure.fenceProofs, fenceProof{node: node, term: s.Term})
	}
}

// presume notes the entries that only a gate, or the passing of fence.wait, let through.
func (n *Node) presume(t *tenure) {
	for _, s := range n.view.Term.Unproven {
		if s.Node == n.cfg.Node || t.proven(s) {
			continue
		}
		t.fenceProofs = append(t.fenceProofs, fenceProof{node: s.Node, term: s.Term, presumed: true})
		if s.Fencing.Gate {
			n.inform(s.Node + " is presumed stopped: its gate has shut clients out")
		} else {
			n.warn(s.Node + " is presumed stopped, by timing alone; a fence agent, a trigger_fence hook or a watchdog would prove it")
		}
	}
}

// recordProofs takes what this tenure has proven off the list in next.
func (t *tenure) recordProofs(next *record.Term) {
	for _, p := range t.fenceProofs {
		found := next.Suspect(p.node)
		if found == nil || found.Term != p.term {
			continue
		}
		if p.presumed && !presumable(found) {
			continue // it has since said that it did not stop
		}
		s := *found
		next.Clear(p.node)
		if p.presumed {
			next.Presumed = append(next.Presumed, s)
		}
	}
}
