package sim

import (
	"cmp"
	"slices"
	"time"

	"baton/internal/record"
)

// operand is a word that follows a fault's name.
type operand string

const (
	aNode   operand = "NODE"
	aPeer   operand = "PEER"
	aHook   operand = "HOOK"
	aSpan   operand = "DURATION"
	aState  operand = "STATE"
	aSwitch operand = "on|off"
	aKey    operand = "KEY"
	aValue  operand = "VALUE"
	// Only expectations take these.
	aCount    operand = "COUNT"
	aTime     operand = "TIME"
	someNodes operand = "NODE...|nobody"
)

// target is a fault's operands.
type target struct {
	*host
	w    *world
	peer *host
	arguments
}

// fault is something that can be done to a group: a failure, a repair or a command.
type fault struct {
	name     string
	operands []operand
	// weight is its share in random schedules.
	weight int
	begin  func(target)
	end    func(target) // nil if it does not last
}

var onNode, onNodes = []operand{aNode}, []operand{someNodes}

// lasting makes the fault that one switch turns on and off.
func lasting(name string, operands []operand, weight int, set func(t target, on bool)) fault {
	return fault{name, operands, weight, func(t target) { set(t, true) }, func(t target) { set(t, false) }}
}

func onlyIf[T any](on bool, value T) (zero T) {
	if on {
		return value
	}
	return zero
}

func restart(t target) { t.ensureRunning() }

func thaw(t target) {
	t.guard.thaw()
	t.supervisor.thaw()
}

// faults serves random schedules and scenario files alike.
var faults = slices.Concat(failures, commands)

var failures = []fault{
	{"stop", onNode, 4, func(t target) { t.supervisor.stop(false) }, restart},
	{"kill-supervisor", onNode, 4, func(t target) { t.supervisor.kill() }, restart},
	{"kill-guard", onNode, 2, func(t target) { t.guard.kill() }, nil},
	{"kill-all", onNode, 5, func(t target) { t.guard.kill(); t.supervisor.kill() }, restart},
	{"power-off", onNode, 4, func(t target) { t.powerOff() }, restart},
	{"start", onNode, 1, restart, nil},
	{"freeze-supervisor", onNode, 7, func(t target) { t.supervisor.freeze() }, thaw},
	{"freeze-guard", onNode, 2, func(t target) { t.guard.freeze() }, thaw},
	{"freeze-all", onNode, 4, func(t target) { t.supervisor.freeze(); t.guard.freeze() }, thaw},
	{"thaw", onNode, 0, thaw, nil},

	lasting("isolate", onNode, 8, func(t target, on bool) { t.isolated = on }),
	lasting("block", []operand{aNode, aPeer}, 8, func(t target, on bool) { t.block(t.peer, on) }),
	lasting("mute", onNode, 4, func(t target, on bool) { t.blocked = onlyIf(on, ^hostSet(0)) }),
	lasting("deafen", onNode, 4, func(t target, on bool) {
		for _, from := range t.w.hosts {
			from.block(t.host, on)
		}
	}),
	lasting("lose-packets", onNode, 4, func(t target, on bool) { t.lossy = on }),
	lasting("delay-packets", []operand{aNode, aSpan}, 4, func(t target, on bool) { t.slowNet = onlyIf(on, t.span) }),
	lasting("lose-carrier", onNode, 2, func(t target, on bool) { t.noCarrier = on; t.supervisor.reportLink() }),

	lasting("cut-etcd", onNode, 8, func(t target, on bool) { t.noEtcd = on }),
	lasting("lose-replies", onNode, 5, func(t target, on bool) { t.noReplies = on }),
	lasting("lose-hints", onNode, 3, func(t target, on bool) { t.noHints = on }),
	lasting("slow-etcd", []operand{aNode, aSpan}, 5, func(t target, on bool) { t.slowEtcd = onlyIf(on, t.span) }),
	lasting("delay-writes", []operand{aNode, aSpan}, 8, func(t target, on bool) { t.lateEtcd = onlyIf(on, t.span) }),
	{"revoke-lease", onNode, 5, func(t target) {
		if p := t.supervisor; p != nil {
			p.revokeLeases()
		}
	}, nil},
	{"delete-lock", nil, 3, func(t target) { t.w.etcd.deleteLock() }, nil},
	lasting("etcd-down", nil, 3, func(t target, on bool) { t.w.etcd.setDown(on) }),
	lasting("etcd-full", nil, 1, func(t target, on bool) { t.w.etcd.full = on }),
	{"etcd-restart", nil, 1, func(t target) { t.w.etcd.elect(t.w.between(0, 300*ms)) }, nil},
	{"etcd-election", nil, 2, func(t target) { t.w.etcd.elect(t.w.between(time.Second, 2300*ms)) }, nil},
	// These three void assumptions, so only schedules made for them have them.
	{"etcd-backup", nil, 0, func(t target) { t.w.etcd.takeBackup() }, nil},
	{"etcd-recover", nil, 0, func(t target) { t.w.etcd.recoverFrom(t.w.etcd.backup) }, nil},
	{"etcd-restore", nil, 0, func(t target) { t.w.etcd.replace(t.w.etcd.backup) }, nil},
	{"etcd-wipe", nil, 0, func(t target) { t.w.etcd.replace(contents{records: &record.Snapshot{Revision: 1}}) }, nil},

	lasting("fail-health", onNode, 3, func(t target, on bool) { t.health = onlyIf(on, record.Unfit) }),
	lasting("hang-health", onNode, 1, func(t target, on bool) { t.health = onlyIf(on, record.NotResponding) }),
	lasting("crash-service", onNode, 1, func(t target, on bool) {
		if t.health = onlyIf(on, record.Unfit); on {
			t.service.active = false
			t.supervisor.noticeEnd()
		}
	}),
	lasting("fail-hook", []operand{aNode, aHook}, 6, func(t target, on bool) { t.failing = t.failing&^hookBit(t.hook) | onlyIf(on, hookBit(t.hook)) }),
	lasting("hang-hook", []operand{aNode, aHook}, 3, func(t target, on bool) { t.hanging = t.hanging&^hookBit(t.hook) | onlyIf(on, hookBit(t.hook)) }),
	lasting("jam-hook", []operand{aNode, aHook}, 3, func(t target, on bool) { t.jammed = t.jammed&^hookBit(t.hook) | onlyIf(on, hookBit(t.hook)) }),
	{"lose-run-dir", onNode, 3, func(t target) { t.loseRunDir() }, nil},
	lasting("fill-run-dir", onNode, 2, func(t target, on bool) { t.runDirFull = on; t.supervisor.reportHost() }),
	{"flush-gate", onNode, 2, func(t target) { t.flushGate() }, nil},
	lasting("delay-gate", []operand{aNode, aSpan}, 2, func(t target, on bool) { t.lateGate = onlyIf(on, t.span) }),
	lasting("break-gate", onNode, 1, func(t target, on bool) { t.noNftables = on; t.supervisor.reportHost() }),

	{"wedge-service", onNode, 2, func(t target) { t.service.wedged = t.service.promoted && t.ChecksActive }, nil},
	{"ask-restart", onNode, 1, func(t target) { t.askRestart() }, nil},
	{"forget-mode", onNode, 1, func(t target) { t.forgetMode() }, nil},
	lasting("stall-standby", onNode, 1, func(t target, on bool) { t.stalled = on }),
	{"restore-snapshot", onNode, 1, func(t target) { t.restoreSnapshot() }, restart},
	lasting("hang-position", onNode, 1, func(t target, on bool) { t.noPosition = on }),

	lasting("fill", onNode, 2, func(t target, on bool) { t.full = on && t.limited(); t.supervisor.reportRoom() }),
	lasting("confuse-pool", onNode, 3, func(t target, on bool) { t.confused = on; t.supervisor.reportRoom() }),
	// Clients do these two, at times of their own in the schedules that have a use for them.
	{"put-data", onNode, 0, func(t target) { t.putData() }, nil},
	{"demand", nil, 0, func(t target) { t.w.command(demand) }, nil},

	{"fence", onNode, 3, confirmOff, nil},
	{"heal", nil, 0, func(t target) { t.w.heal() }, nil},
}

func findFault(name string) *fault {
	if i := slices.IndexFunc(faults, func(f fault) bool { return f.name == name }); i >= 0 {
		return &faults[i]
	}
	return nil
}

func (h *host) block(to *host, on bool) { h.blocked = h.blocked&^to.bit | onlyIf(on, to.bit) }

// heal ends every fault, and starts whatever is not running.
func (w *world) heal() {
	w.aimed, w.etcd.full, w.operator.delay = nil, false, 0
	w.etcd.setDown(false)
	for _, h := range w.hosts {
		h.troubles = troubles{stalled: h.stalled && h.staysStalled}
		if w.audit.lost && (h.conduct.lostRunDir || h.conduct.stoppedByHand) {
			h.powerOff() // no true account of its service is left anywhere, so only an operator can see to it
		}
		if p := h.supervisor; h.conduct.lostRunDir && (!h.Gated || p != nil && !p.gated) && !h.service.active {
			h.flushGate() // nothing tells baton of a gate that it no longer has, so the operator removes it
		}
		thaw(target{host: h})
		h.supervisor.reportLink()
		h.supervisor.reportRoom()
		h.supervisor.reportHost()
		h.ensureRunning()
	}
}

// step is one use of a fault.
type step struct {
	fault *fault
	target
	lasts time.Duration // 0 is until healed
	aim   aim
}

// aim is the moment that a step waits for. It then strikes the host that acted, unless it has one.
type aim uint8

const (
	atOnce aim = iota
	atWrite
	atHook
)

func (w *world) fireAimed(moment aim, h *host) {
	w.aimed = slices.DeleteFunc(w.aimed, func(s step) bool {
		if s.aim != moment {
			return false
		}
		if s.host == nil {
			s.host = h
		}
		w.after(pick(w, 0, w.between(0, 3*ms)), s.take)
		return true
	})
}

func (s step) take() {
	w := s.w
	if w.audit.healed {
		return
	}
	s.announce("")
	s.fault.begin(s.target)
	if s.lasts > 0 && s.fault.end != nil {
		w.after(s.lasts, func() {
			if !w.audit.healed {
				s.announce("end of ")
				s.fault.end(s.target)
			}
		})
	}
}

func (s step) announce(prefix string) {
	if !s.w.tracing {
		return
	}
	text := prefix + s.fault.name
	for _, o := range s.fault.operands {
		switch o {
		case aNode:
			text += " " + s.name
		case aPeer:
			text += " " + s.peer.name
		case aHook:
			text += " " + string(s.hook)
		case aSpan:
			text += " " + s.span.String()
		case aState:
			text += " " + string(s.state)
		case aSwitch:
			text += " " + cmp.Or(onlyIf(s.off, "off"), "on")
		case aKey:
			text += " " + s.setting.key
		case aValue:
			text += " " + s.value
		}
	}
	s.w.log("*", text)
}
