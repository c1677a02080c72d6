package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Check names something that must hold in every run.
type Check string

const (
	OneAddress      Check = "one address holder"
	OneService      Check = "one active service"
	NoOverstay      Check = "no serving after the term"
	NoOpenGate      Check = "no open gate after the term"
	NoStale         Check = "no stale replica"
	TermsGrow       Check = "term numbers grow"
	OneHook         Check = "one hook at a time"
	NoSpinning      Check = "no spinning"
	NoFalseAlarm    Check = "no false duplicate"
	NoFalseLife     Check = "no heartbeats without a demotion"
	NoStranding     Check = "no right lost before a promotion"
	HandsOff        Check = "a frozen service is left alone"
	NoBlindMove     Check = "no move to a node that cannot take the role"
	NoNeedlessFence Check = "no fence after a clean demotion"
	NoEarlyFailback Check = "failback only after an unbroken spell"
	NoOvercommit    Check = "no promotion without room"
	NoOldData       Check = "no promotion without the latest data"
	NoUnasked       Check = "no takeover without a demand"
	Recovery        Check = "one node serves in the end"
	QuietTail       Check = "a healthy group is quiet"
	Panic           Check = "no panic"
)

// Violation is a check that failed. It ends the run.
type Violation struct {
	At     time.Duration
	Check  Check
	Detail string
}

func (v *Violation) Error() string {
	return fmt.Sprintf("%q is broken at %.3fs: %s", v.Check, v.At.Seconds(), v.Detail)
}

// Entry is one line of a timeline.
type Entry struct {
	At   time.Duration
	Who  string
	Text string
}

// Result is what came of a run.
type Result struct {
	Timeline  []Entry
	Violation *Violation // nil if every check held
	// Unmet are a scenario's expectations that failed, each with its file and line.
	Unmet []error
	// Excused is set if two nodes overlapped within one of the documented limits.
	Excused bool
}

// Err returns every way in which the run failed, or nil.
func (r Result) Err() error {
	if r.Violation == nil {
		return errors.Join(r.Unmet...)
	}
	return errors.Join(errors.Join(r.Unmet...), r.Violation)
}

// String returns the timeline.
func (r Result) String() string {
	width := 0
	for _, e := range r.Timeline {
		width = max(width, len(e.Who))
	}
	var b strings.Builder
	for _, e := range r.Timeline {
		fmt.Fprintf(&b, "%8.3fs  %-*s  %s\n", e.At.Seconds(), width, e.Who, e.Text)
	}
	return b.String()
}

func (w *world) result() Result {
	return Result{Timeline: slices.Clip(w.timeline), Violation: w.broken, Excused: w.audit.excused}
}

// log takes its text in parts, so that a run without a timeline joins nothing.
func (w *world) log(who string, parts ...string) {
	if w.tracing {
		w.timeline = append(w.timeline, Entry{At: w.now, Who: who, Text: strings.Join(parts, "")})
	}
}

func (w *world) violate(check Check, detail string) {
	if w.broken == nil {
		w.broken = &Violation{At: w.now, Check: check, Detail: detail}
		w.log("!!", string(check), ": ", detail)
	}
}
