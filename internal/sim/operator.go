package sim

import (
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
)

// commands are what an operator does on purpose.
var commands = []fault{
	{"switchover", nil, 4, func(t target) { t.w.switchover("", false) }, nil},
	{"switchover-to", onNode, 5, func(t target) { t.w.switchover(t.name, false) }, nil},
	{"switchover-force", onNode, 3, func(t target) { t.w.switchover(t.name, true) }, nil},
	{"cancel-switchover", nil, 1, func(t target) { t.w.command(cancelMove) }, nil},
	lasting("maintenance", []operand{aNode, aSwitch}, 6, func(t target, on bool) { t.w.command(setMaintenance(t.name, on != t.off)) }),
	{"set", []operand{aState}, 8, func(t target) { t.w.command(setState(t.state)) }, func(t target) { t.w.command(setState(record.Started)) }},
	lasting("pause", nil, 9, func(t target, on bool) { t.w.command(setPaused(on)) }),
	{"resume", nil, 2, func(t target) { t.w.command(setPaused(false)) }, nil},
	{"forget", onNode, 2, func(t target) {
		t.w.command(func(s *record.Snapshot) (*record.Change, error) { return core.Forget(s, t.name) })
	}, nil},
	lasting("delay-commands", []operand{aSpan}, 3, func(t target, on bool) { t.w.operator.delay = onlyIf(on, t.span) }),

	{"restart", onNode, 6, func(t target) { t.supervisor.stop(false); t.ensureRunning() }, nil},
	{"reboot", onNode, 4, reboot, nil},
	{"reload", []operand{aNode, aKey, aValue}, 14, reload, nil},
	{"edit-and-restart", []operand{aNode, aKey, aValue}, 4, editAndRestart, nil},
}

var (
	states          = []record.State{record.Started, record.Stopped, record.Disabled, record.Ignored, record.Error}
	requestedStates = states[:4]
)

type operator struct {
	delay   time.Duration // between a command's read and its write
	refusal error         // of the latest command
}

// decision is one of the core's functions for operators.
type decision func(*record.Snapshot) (*record.Change, error)

func setState(state record.State) decision {
	return func(s *record.Snapshot) (*record.Change, error) { return core.SetState(s, state) }
}

func setPaused(on bool) decision {
	return func(s *record.Snapshot) (*record.Change, error) { return core.SetPaused(s, on), nil }
}

func setMaintenance(node string, on bool) decision {
	return func(s *record.Snapshot) (*record.Change, error) { return core.SetMaintenance(s, node, on) }
}

func cancelMove(s *record.Snapshot) (*record.Change, error) {
	if s.Term == nil {
		return nil, nil
	}
	return core.CancelMove(s, s.Term.Number), nil
}

func (w *world) switchover(to string, force bool) {
	w.command(func(s *record.Snapshot) (*record.Change, error) { return core.Switchover(s, to, force) })
}

// command reads, decides and writes, and does so again if the records changed in between.
// A delayed write is given up for lost, and so is not tried again.
func (w *world) command(decide decision) {
	e, o := &w.etcd, &w.operator
	var change *record.Change
	if o.refusal = errTimeout; e.up() {
		change, o.refusal = decide(e.records)
	}
	if o.refusal != nil {
		w.log("*", "refused: ", o.refusal.Error())
	}
	if change == nil {
		return
	}
	delay := o.delay
	w.audit.inFlight = max(w.audit.inFlight, w.now+delay)
	w.after(delay+w.between(ms/4, 2*ms), func() {
		before := e.records
		if o.refusal = errTimeout; e.up() {
			o.refusal = e.writeTerm(change, nil)
		}
		switch t := change.Term; {
		case o.refusal != nil:
			w.log("*", "failed: ", o.refusal.Error())
		case e.records == before && delay == 0:
			w.command(decide)
		case e.records != before && t != nil && t.Demanded && !before.Term.Demanded:
			w.audit.demanded = t.Number
		case e.records != before && t != nil && t.Move.Force && t.Move != before.Term.Move:
			w.host(t.Move.To).conduct.forced = true
		}
	})
}

// confirmOff is `baton fence NODE --confirm`, by an operator who tells the truth. On a host
// that is frozen with no baton, that means stopping the service and removing the address by hand.
func confirmOff(t target) {
	e := &t.w.etcd
	byHand := t.frozenMark != 0 && t.supervisor == nil && t.guard == nil && !e.full
	switch change := core.ConfirmOff(e.records, t.name); {
	case t.on && !byHand || !e.up() || change == nil:
		t.w.log("*", "nothing is done: the host is on, etcd is down, or nothing waits for it")
	case byHand:
		t.conduct.frozen, t.conduct.stoppedByHand = false, true
		t.dropAddresses(everyAddress, "the operator took it off")
		t.serviceStopped()
		t.w.operator.refusal = e.writeTerm(change, nil)
	default:
		t.w.command(func(s *record.Snapshot) (*record.Change, error) {
			return onlyIf(!t.on, core.ConfirmOff(s, t.name)), nil
		})
	}
}

// undoRequests takes one step toward a group with no standing request, and reports whether any was left.
func (w *world) undoRequests() bool {
	for _, h := range w.hosts {
		if p := h.supervisor; p.alive() && p.stopping {
			p.post(0, core.Stop{}) // a second signal, for one that has no successor to wait for
		}
		if s := w.etcd.records; h.KeepsWhenAllUnfit && s.Active() == h.name && core.Relief(s) == nil {
			h.service.wedged = false // nobody can relieve it, so the operator restarts it
		}
	}
	switch s := w.etcd.records; {
	case s.State() == record.Error:
		w.command(setState(record.Disabled))
	case s.State() != record.Started:
		w.command(setState(record.Started))
	case s.Control.Paused:
		w.command(setPaused(false))
	case len(s.Control.Maintenance) > 0:
		w.command(setMaintenance(s.Control.Maintenance[0], false))
	case core.Demand(s) != nil:
		w.command(demand)
	default:
		return false
	}
	return true
}

// stop is SIGTERM. A second one ends the wait for a successor.
func (p *supervisor) stop(rebooting bool) {
	if !p.alive() {
		return
	}
	how := core.Failover
	switch policy := p.h.onShutdown; {
	case p.stopping:
	case policy == config.ShutdownMigrate:
		how = core.Migrate
	case policy == config.ShutdownFreeze, policy == config.ShutdownConditional && rebooting:
		how = core.Freeze
	}
	p.stopping, p.h.wanted = true, false
	p.post(0, core.Stop{How: how})
}

func reboot(t target) {
	t.rebooting = t.on
	t.supervisor.stop(true)
	t.processEnded()
}
