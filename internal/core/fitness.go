// A node is fit only while its check keeps passing. A verdict lapses a deadman after the last pass.
//
// So a check that hangs or vanishes counts against the node, like one that fails.
// Silence is never taken for health.

package core

import (
	"cmp"
	"math/bits"

	"baton/internal/record"
)

// deadman is one health verdict.
type deadman struct {
	until  Time
	latest Checked
	state  record.Health
	// detail is kept from the moment the state changed. A check's output may
	// differ each time, and publishing it would write to etcd without end.
	detail string
	passes int // in a row
	// settled: it has passed since the last hook that starts or stops the service. Until then a missing process may be that hook's doing.
	settled bool
	// failures has a bit for each of the last 16 checks since the verdict was last unfit.
	failures uint16
	// failed is what a check said, while the verdict is fit but its checks keep failing.
	failed string
}

type fitness struct {
	verdicts  [2]deadman
	link      link
	host      HostChecked
	hostKnown bool
	advice    advice
}

func newFitness() fitness {
	fresh := deadman{until: longAgo, state: record.Starting}
	return fitness{
		verdicts: [2]deadman{fresh, fresh},
		link:     link{LinkChanged: LinkChanged{Why: "the link's state is not known yet"}},
	}
}

var verdictNames = [...]string{AsActive: "active", AsStandby: "standby"}

func (e Checked) apply(n *Node) {
	d := &n.fitness.verdicts[e.Verdict]
	before := d.latest
	d.latest, d.failures = e, d.failures<<1
	if e.Result != record.Fit {
		d.failures, d.passes = d.failures|1, 0
		d.latest.Final = e.Final || before.Final                                           // the checks that follow an end only repeat it
		beganDemotion := e.Detail != "" && e.Detail == n.fitness.verdicts[AsActive].detail // so it is not that hook's doing
		if e.Final && (beganDemotion || d.settled && !n.hookMayEndProcess()) {
			d.until = min(d.until, n.now)
		}
		return
	}
	d.passes, d.settled = d.passes+1, true
	if n.now >= d.until && d.passes < n.rise(d) {
		return
	}
	d.until = n.now + n.cfg.Deadman
	spells := bits.OnesCount16(d.failures &^ (d.failures << 1)) // one is a blip, which the deadman is there for
	switch name := verdictNames[e.Verdict]; {
	case d.state != record.Fit:
		d.failures = 0
	case d.failed == "" && spells >= 2:
		d.failed = cmp.Or(before.Detail, string(before.Result))
		n.warn("health as " + name + " is fit, but its checks keep failing now and then: " + d.failed)
	case d.failed != "" && d.failures == 0:
		d.failed = ""
		n.inform("the checks of health as " + name + " pass steadily again")
	}
}

func (n *Node) hookMayEndProcess() bool {
	hook := n.service.running.Hook
	return n.service.busy() && hook != TriggerFence
}

// recheck asks for a check now, because a hook has started or stopped the service.
func (n *Node) recheck() {
	for v := range n.fitness.verdicts {
		n.fitness.verdicts[v].settled = false
	}
	n.emit(CheckHealth{})
}

// rise is how many passes d needs. A holder that has only a deadman to pass, after a
// restart of its service or of baton, needs one: else the setting itself would move the role.
func (n *Node) rise(d *deadman) int {
	t := n.tenure
	if t == nil {
		return n.cfg.Rise
	}
	if d.state == record.Starting || n.service.running.Hook == Restart || n.now < t.recovery.waitUntil {
		return 1
	}
	return n.cfg.Rise
}

// renewVerdicts gives each fit verdict a whole deadman to pass changed checks. An unfit one gets nothing.
func (n *Node) renewVerdicts(next *Config) {
	changed := next.Checks != n.cfg.Checks || next.Deadman != n.cfg.Deadman
	for v := range n.fitness.verdicts {
		d, lapse := &n.fitness.verdicts[v], n.lapse(Verdict(v))
		unchecked, fit := lapse == Never, n.now < lapse
		if fit && (changed || unchecked) {
			d.until, d.failures, d.failed = n.now+next.Deadman, 0, ""
		}
	}
}

// lapse returns when a verdict runs out.
func (n *Node) lapse(v Verdict) Time {
	checked := [...]bool{AsActive: n.cfg.ChecksActive, AsStandby: n.cfg.ChecksStandby}
	if !checked[v] {
		return Never
	}
	return n.fitness.verdicts[v].until
}

func (n *Node) health(v Verdict) record.Health { return n.fitness.verdicts[v].state }

func (n *Node) updateVerdicts() {
	for v, name := range verdictNames {
		d := &n.fitness.verdicts[v]
		state, detail := d.latest.Result, d.latest.Detail
		switch {
		case Verdict(v) == AsActive && n.stepHasFailed():
			state, detail = record.Unfit, n.stack.Failure
		case !n.dueOrWake(n.lapse(Verdict(v))):
			state, detail = record.Fit, ""
		case state == record.Fit && d.state != record.Fit:
			continue // it passes, but has yet to rise
		case state == "" && !n.dueOrWake(n.started+n.cfg.Deadman):
			state = record.Starting
		case state == "" || state == record.Fit:
			state, detail = record.NotResponding, "no health check has finished in time"
		}
		if state == d.state {
			continue
		}
		if change := "health as " + name + " went from " + string(d.state) + " to " + string(state); state != record.Fit {
			// The active need not be fit to be a standby.
			n.emit(Notice{Warning: Verdict(v) == AsActive || n.tenure == nil, Text: change + ": " + detail})
		} else if d.state != record.Starting {
			n.inform(change)
		}
		if state != record.Fit {
			d.passes = 0
		}
		d.state, d.detail, d.failed = state, detail, ""
	}
}
