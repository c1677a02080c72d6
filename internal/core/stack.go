// A stack's steps are part of the promotion, the demotion and the restart. The core knows none of them.
//
// It knows only that the address may have its place in the middle of a promotion, and that a holder
// with a failed step is unfit. The first half of a promotion counts as become_active does: from
// its start the service may be active, and only a demotion undoes that.

package core

import "baton/internal/record"

// Part says how much of the promotion one become_active stands for.
type Part uint8

const (
	Whole          Part = iota
	AheadOfAddress      // the steps above the address
	AfterAddress        // the other steps, and the hook
)

// StepsChanged is the state of this node's stack.
type StepsChanged struct {
	Steps record.Steps
	// Failure is set while a step that should be running has failed. It has had its deadman.
	Failure string
	// Untried: a step has yet to pass its first check since it started.
	Untried bool
}

type stack struct {
	StepsChanged
	failedAt Time // from when Failure counts
}

func (e StepsChanged) apply(n *Node) {
	if n.stack.Failure == "" {
		n.stack.failedAt = n.now
		if n.hookMayEndProcess() { // it may be restarting the step
			n.stack.failedAt += n.cfg.Deadman
		}
	}
	n.stack.StepsChanged = e
}

// stopExcusingSteps follows the end of a hook. A step that it has restarted has time for one more check.
func (n *Node) stopExcusingSteps() {
	n.stack.failedAt = min(n.stack.failedAt, n.now+2*n.cfg.CheckInterval)
}

func (n *Node) stepHasFailed() bool { return n.stack.Failure != "" && n.dueOrWake(n.stack.failedAt) }

// startAhead begins the promotion with its first half, if it has two, and reports whether it did.
func (n *Node) startAhead(t *tenure) bool {
	if !n.cfg.StartsAhead || !n.hasAddress() {
		return false
	}
	n.promote(t, AheadOfAddress)
	return true
}

// shownSteps holds news back during a quick takeover, which writing about it would slow.
func (n *Node) shownSteps() record.Steps {
	t, have := n.tenure, n.view.Member(n.cfg.Node)
	if t == nil || t.phase >= serving || have == nil || have.Steps == n.stack.Steps || n.dueOrWake(t.began+patience) {
		return n.stack.Steps
	}
	return have.Steps
}
