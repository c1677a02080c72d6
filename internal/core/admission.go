// With min_failures_tolerated, a service's first start waits until the pool could still absorb that
// many host failures with it. Nothing else is held back: once it has been let in, it fails over like any other.
//
// The pool's copy may lag, and several services may be new at once. So the copy only decides
// whether to ask for the term. The holder asks again in etcd, where the earlier term goes first.

package core

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/core/placement"
	"baton/internal/record"
)

// askAgainAfter is how long an answer from the pool's copy is good for.
const askAgainAfter = time.Second

// AskTolerance asks how many host failures, up to Most, the pool could absorb with the service on this
// node, to be answered with Tolerated. Term is the one that the node has taken, and then the answer
// must come from etcd itself. With 0, the pool's copy will do.
type AskTolerance struct {
	Term uint64
	Most int
}

// Tolerated answers AskTolerance.
type Tolerated struct {
	AskTolerance
	Tolerance placement.Tolerance
	Err       error
}

func (AskTolerance) order() {}

// admission is the latest answer to one kind of AskTolerance.
type admission struct {
	asking   bool
	admitted bool
	refusal  string // why not, for people
	askAt    Time
	since    Time // it has been admitted without a break
}

// limitsFirstStart reports whether the next term, or the one that this node is taking up, would be a first start that it must check.
func (n *Node) limitsFirstStart() bool {
	ranHere := n.service.mayBeActive || n.cfg.Inherited.Active // etcd may have been wiped
	return n.cfg.MinFailuresTolerated > 0 && n.cfg.Pooled && !ranHere && n.view.Term.IsFirstStart()
}

// heldBack reports whether the node's obstacle is min_failures_tolerated.
func (n *Node) heldBack() bool {
	return n.admission.refusal != "" && n.limitsFirstStart() && !n.view.Term.IsHeld()
}

// awaitAdmission reports whether the node may ask for the vacant term. It keeps asking while it is held back.
func (n *Node) awaitAdmission(me *record.Member) bool {
	a := &n.admission
	if !n.limitsFirstStart() {
		return true
	}
	if n.membership.joined && me.Eligible && !a.asking && n.dueOrWake(a.askAt) {
		a.asking = true
		n.emit(AskTolerance{Most: n.cfg.MinFailuresTolerated})
	}
	// The others ask at their own moments. Each gets time for that, or the first to ask would win whatever its rank.
	othersLag := slices.ContainsFunc(n.view.Members, func(m record.Member) bool { return m.Obstacle == record.NoMargin })
	return a.admitted && (!othersLag || n.dueOrWake(a.since+2*askAgainAfter))
}

// awaitAdmissionInEtcd reports whether a new holder may go on to promote.
func (n *Node) awaitAdmissionInEtcd(t *tenure) bool {
	a := &t.admission
	if a.admitted || !n.limitsFirstStart() {
		return true
	}
	if !a.asking && n.dueOrWake(a.askAt) {
		a.asking, t.waiting.text = true, "checking min_failures_tolerated"
		n.emit(AskTolerance{Term: t.number, Most: n.cfg.MinFailuresTolerated})
	}
	return false
}

func (e Tolerated) apply(n *Node) {
	answer := admission{askAt: n.now + retryAfter}
	if want := n.cfg.MinFailuresTolerated; e.Err == nil && e.Most == want { // else a reload has changed the question
		answer = admission{admitted: e.Tolerance.Failures >= want, askAt: n.now + askAgainAfter, since: n.now}
		if !answer.admitted {
			answer.refusal = shortfall(e.Tolerance, want)
		}
	}
	if e.Term == 0 {
		if answer.refusal != "" && n.admission.refusal == "" {
			n.inform("holding back the first start: " + answer.refusal)
		}
		if n.admission.admitted {
			answer.since = n.admission.since
		}
		n.admission = answer
		return
	}
	if t := n.tenure; t != nil && t.phase == fencing && e.Term >= t.firstNumber {
		if t.admission = answer; answer.refusal != "" {
			n.admission.admitted = false
			n.fail("its first start is held back: " + answer.refusal) // the copy may go on lagging, so it backs off
		}
	}
}

// shortfall says why a pool falls short of min_failures_tolerated.
func shortfall(t placement.Tolerance, want int) string {
	const mostNamed = 3
	stranded := strings.Join(t.Stranded[:min(len(t.Stranded), mostNamed)], ", ")
	if more := len(t.Stranded) - mostNamed; more > 0 {
		stranded += fmt.Sprintf(" and %d more", more)
	}
	var waves []string
	for _, wave := range t.Breaking {
		waves = append(waves, strings.Join(wave, " and "))
	}
	text := fmt.Sprintf("min_failures_tolerated is %d, and with this service the pool could absorb %d", want, t.Failures)
	switch {
	case t.LowerBound:
		return text + " for certain: there are too many cases to try more"
	case stranded == "":
		return text + ", since it has no more nodes"
	case waves == nil:
		return text + ": there would be no node for " + stranded
	}
	return text + ": losing " + strings.Join(waves, ", then ") + " would leave no node for " + stranded
}
