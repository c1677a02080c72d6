// While the service may be active, its gate lets clients through no longer than the
// deadline. Only a successful demotion lifts it, or a freeze.
//
// The kernel counts a timeout from when it gets it, which may be long after it was sent.
// So each opening spends a ticket that expires, and is counted from the ticket's latest end.

package rules

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"baton/internal/core"
)

const (
	// gateSlack covers the kernel's rounding of two timeouts to its ticks.
	gateSlack = 20 * time.Millisecond
	// LeastSpan is the shortest timeout that a kernel is sure not to round to 0, which means for ever.
	LeastSpan = 20 * time.Millisecond
	// gateMargin is how long before the deadline the gate is shut, for want of time to open it.
	gateMargin = gateSlack + 3*LeastSpan
	// longestTicket is less than the supervisor waits for a killed guard, whose last opening must not outlive it.
	longestTicket = 800 * time.Millisecond
	longestSpan   = time.Hour
	// rebuildEvery mends a gate that was changed with no word from the kernel.
	rebuildEvery = time.Minute
	// The gate has failed after gateTries errors in a row, or when every opening has been late for lateLimit.
	gateTries = 3
	lateLimit = 5 * time.Second
	gateRetry = 100 * time.Millisecond
)

// ErrLate answers an OpenGate whose ticket was gone. It has changed nothing.
var ErrLate = errors.New("the kernel got each opening too late, or something keeps removing the gate")

type gateState uint8

const (
	gateUnknown gateState = iota
	gateLifted
	gateOpen
	gateShut
)

// gateStep is the one order that the kernel has yet to answer.
type gateStep uint8

const (
	gateIdle gateStep = iota
	gateTicketing
	gateOpening
	gateShutting
	gateLifting
)

type gate struct {
	used   bool // the settings have a gate, or an earlier instance's may be in the kernel
	admits bool // the service was promoted in this tenure, and clients may come until the deadline

	want, is gateState
	// Clients pass until passesUntil at least, and mayPassUntil at most.
	passesUntil, mayPassUntil core.Time
	refreshAt, rebuildAt      core.Time
	wake                      core.Time

	step      gateStep
	awaits    uint64
	overtaken bool // the gate was flushed while the order was under way
	rebuilds  bool
	life      time.Duration // of the ticket
	// The opening ends between these two.
	earliestEnd, latestEnd core.Time

	trouble gateTrouble
	owed    uint64 // the ShutGate that is unanswered, or 0
}

// gateTrouble is how the orders have fared since the last success, or since something else was wanted.
type gateTrouble struct {
	errors, lates  int
	since, retryAt core.Time
	failure        error // set once the guard has given up hope. It goes on trying
}

func newGate(s Settings, h Handover) gate {
	return gate{used: s.Gated || h.Gate, admits: h.MayBeActive && (h.Promoted || h.Secured), mayPassUntil: core.Never, wake: core.Never}
}

func (m *Machine) wantedGate() gateState {
	g := &m.gate
	switch {
	case !m.mayBeActive && !m.failed, m.freezing(), m.freeze.term != 0:
		return gateLifted
	case g.admits && !m.settings.Gated:
		return gateLifted // it was an earlier instance's, and this term records none
	case g.admits && m.hasTerm() && !m.deadline.Frozen && m.now+gateMargin < m.deadline.Until:
		return gateOpen
	}
	return gateShut
}

// gateAtRest reports whether the gate is as it should be, or cannot be made so.
func (m *Machine) gateAtRest() bool {
	g, want := &m.gate, m.wantedGate()
	return !g.used || g.step == gateIdle && g.is == want || g.want == want && g.trouble.failure != nil
}

func (m *Machine) gateIsShut() bool { return m.gate.is == gateShut && m.gate.step != gateOpening }

// gateOutlastsDeadline reports whether a gate that the term may record could let a client through too late.
func (m *Machine) gateOutlastsDeadline() bool {
	return m.settings.Gated && m.wantedGate() != gateLifted && m.gate.mayPassUntil > m.deadline.Until
}

// steerGate takes the gate one step toward what is wanted.
func (m *Machine) steerGate() {
	g := &m.gate
	if g.wake = core.Never; !g.used || m.ending.step == finished {
		return
	}
	if want := m.wantedGate(); want != g.want {
		g.want, g.trouble = want, gateTrouble{}
	}
	if g.want == gateOpen {
		g.wake = m.deadline.Until - gateMargin
	}
	if g.step != gateIdle {
		return
	}
	switch due := max(m.gateDue(), g.trouble.retryAt); {
	case m.now < due:
		g.wake = min(g.wake, due)
	case g.want == gateOpen:
		g.life = m.ticketLife()
		g.rebuilds = g.is != gateOpen || m.now >= g.rebuildAt
		if g.is == gateLifted {
			g.is = gateUnknown // the ticket's table is there to lift, even if no opening follows
		}
		m.emit(AddTicket{ID: m.awaitGate(gateTicketing), Life: g.life, Rebuild: g.rebuilds})
	case g.want == gateShut:
		g.rebuilds, g.passesUntil = true, 0
		m.emit(CloseGate{ID: m.awaitGate(gateShutting)})
	default:
		heldBack := g.is != gateOpen || m.now >= g.passesUntil
		frozen := m.freezing() || m.freeze.term != 0 // then the address and the clients are rightly there
		g.passesUntil, g.mayPassUntil = 0, core.Never
		m.emit(LiftGate{ID: m.awaitGate(gateLifting), Purge: heldBack && !frozen})
	}
}

// gateDue returns when the kernel next needs an order.
func (m *Machine) gateDue() core.Time {
	switch g := &m.gate; {
	case g.is != g.want, m.gateOutlastsDeadline():
		return m.now
	case g.is == gateOpen:
		return min(g.refreshAt, g.rebuildAt)
	case g.is == gateShut:
		return g.rebuildAt
	}
	return core.Never
}

// ticketLife is short, since the gate shuts that much early. It grows on a host that is too slow for it.
func (m *Machine) ticketLife() time.Duration {
	left := min(m.deadline.Until-m.now, longestSpan)
	return max(min(left/16<<min(m.gate.trouble.lates, 4), left/3, longestTicket), LeastSpan)
}

func (m *Machine) awaitGate(step gateStep) uint64 {
	g := &m.gate
	g.step, g.awaits, g.overtaken = step, m.newID(), false
	if g.rebuilds && step != gateOpening {
		g.rebuildAt = m.now + rebuildEvery
	}
	return g.awaits
}

// gateAnswered takes the kernel's answer to the order under way.
func (m *Machine) gateAnswered(err error) {
	g, step := &m.gate, m.gate.step
	g.step, g.awaits = gateIdle, 0
	if err == nil && g.overtaken {
		err = ErrLate
	}
	switch {
	case err != nil:
		g.is = gateUnknown
		m.gateErred(err)
	case step == gateTicketing:
		m.openGate()
	case step == gateOpening:
		g.is, g.passesUntil, g.mayPassUntil, g.trouble = gateOpen, g.earliestEnd, g.latestEnd, gateTrouble{}
	case step == gateShutting:
		g.is, g.mayPassUntil, g.trouble = gateShut, -core.Never, gateTrouble{}
	default:
		if g.trouble.errors > 0 {
			m.emit(WriteMarks{Limit: Briefly}) // the active mark has waited for this
		}
		g.is, g.trouble = gateLifted, gateTrouble{}
	}
}

// openGate spends the ticket that the kernel has just confirmed, and which therefore ends within its life from now.
func (m *Machine) openGate() {
	g := &m.gate
	g.latestEnd = min(m.deadline.Until, m.now+longestSpan)
	span := g.latestEnd - (m.now + g.life) - gateSlack
	if m.wantedGate() != gateOpen || span < LeastSpan {
		g.rebuildAt, g.trouble.retryAt = m.now, m.now+LeastSpan
		return
	}
	g.earliestEnd, g.refreshAt = m.now+span, m.now+span/3
	g.passesUntil, g.mayPassUntil = min(g.passesUntil, g.earliestEnd), max(g.mayPassUntil, g.latestEnd)
	m.emit(OpenGate{ID: m.awaitGate(gateOpening), Span: span, Rebuild: g.rebuilds})
}

func (m *Machine) gateErred(err error) {
	g, t := &m.gate, &m.gate.trouble
	if t.errors+t.lates == 0 {
		t.since = m.now
	}
	if errors.Is(err, ErrLate) {
		t.lates++
	} else {
		t.errors++
	}
	if t.errors > 1 { // the first may only mean that the gate needs rebuilding
		t.retryAt = m.now + gateRetry
	}
	// Another program can keep nftables busy for a while, and that costs nothing until the last opening runs out.
	stillGood := g.want == gateOpen && m.now < g.passesUntil && !m.gateOutlastsDeadline()
	if stillGood || t.errors < gateTries && m.now-t.since < lateLimit {
		return
	}
	if t.retryAt = m.now + time.Second; t.failure != nil {
		return
	}
	t.failure = fmt.Errorf("the gate (fence.ports) cannot be %s: %w", g.want.participle(), err)
	m.emit(Log{Level: slog.LevelError, Text: t.failure.Error()})
	if g.want != gateLifted {
		m.emit(Tell{core.GateFailed{Why: t.failure.Error()}})
	}
}

func (s gateState) participle() string {
	return [...]string{gateLifted: "lifted", gateOpen: "opened", gateShut: "shut"}[s]
}

func (GateFlushed) apply(m *Machine) {
	g := &m.gate
	g.is, g.mayPassUntil, g.overtaken = gateUnknown, core.Never, true
}

func (e ShutGate) apply(m *Machine) {
	m.believeActive()
	m.gate.used, m.gate.admits, m.gate.owed = true, false, e.ID
}

// followGate lets go on whatever has been waiting for the gate.
func (m *Machine) followGate() {
	g := &m.gate
	if !g.used {
		return
	}
	if len(m.jobs) > 0 {
		m.followGateWithJob(&m.jobs[0])
	}
	if m.ending.began() {
		return
	}
	m.confirm("")
	switch demoted := !m.mayBeActive && !m.failed; {
	case g.owed == 0:
		return
	case demoted || m.gateIsShut():
		m.emit(Tell{core.GateShut{ID: g.owed}})
	case g.want == gateShut && g.trouble.failure != nil:
		m.emit(Tell{core.GateFailed{Why: g.trouble.failure.Error()}})
	default:
		return
	}
	g.owed = 0
}

func (m *Machine) followGateWithJob(j *job) {
	g, want := &m.gate, m.wantedGate()
	switch {
	case j.step == lifting && (g.is == gateLifted || g.want == want && g.trouble.errors > 0):
		m.advanceJob(nil) // the service is demoted either way, and the guard goes on trying
	case j.step != gating:
	case j.killed || !g.admits || m.ending.began():
		m.advanceJob(ErrPastDeadline)
	case g.want == want && g.trouble.failure != nil:
		m.advanceJob(g.trouble.failure)
	case g.is == want && want != gateShut:
		m.advanceJob(nil)
	}
}
