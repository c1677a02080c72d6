package core

import "baton/internal/record"

// deadman is one health verdict. It lapses unless a check keeps passing, so a
// check that hangs or vanishes counts against the node like one that fails.
type deadman struct {
	passed Time
	latest Checked
	state  record.Health
	// detail is kept from the moment the state changed. A check's output may
	// differ each time, and publishing it would write to etcd without end.
	detail string
}

type fitness struct {
	verdicts [2]deadman
	link     LinkChanged
}

func newFitness(hasAddress bool) fitness {
	fresh := deadman{passed: longAgo, state: record.Starting}
	return fitness{
		verdicts: [2]deadman{fresh, fresh},
		link:     LinkChanged{Up: !hasAddress, Why: "the link's state is not known yet"},
	}
}

func (e Checked) apply(n *Node) {
	d := &n.fitness.verdicts[e.Verdict]
	d.latest = e
	if e.Result == record.Fit {
		d.passed = n.now
	}
}

func (e LinkChanged) apply(n *Node) {
	if !e.Up && e != n.fitness.link {
		n.warn("this node cannot hold the address: " + e.Why)
	}
	n.fitness.link = e
}

func (HostChecked) apply(*Node) {}

func (Advised) apply(*Node) {}

// lapse returns when a verdict runs out.
func (n *Node) lapse(v Verdict) Time {
	if v == AsActive && !n.cfg.ChecksActive || v == AsStandby && !n.cfg.ChecksStandby {
		return Never
	}
	return n.fitness.verdicts[v].passed + n.cfg.Deadman
}

func (n *Node) health(v Verdict) record.Health { return n.fitness.verdicts[v].state }

func (n *Node) judgeHealth() {
	for v, name := range [...]string{AsActive: "active", AsStandby: "standby"} {
		d := &n.fitness.verdicts[v]
		state, detail := d.latest.Result, d.latest.Detail
		switch {
		case !n.due(n.lapse(Verdict(v))):
			state, detail = record.Fit, ""
		case state == "" && !n.due(n.started+n.cfg.Deadman):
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
		d.state, d.detail = state, detail
	}
}
