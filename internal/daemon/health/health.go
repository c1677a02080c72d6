// Package health runs the checks that say whether a node is fit to be active
// and to be a standby. It reports what they answer; the deadman that turns
// answers into fitness belongs to the core.
package health

import (
	"context"
	"time"
)

// Verdict is one check's answer.
type Verdict uint8

// The verdicts. The zero value is in no way a pass.
const (
	Unchecked Verdict = iota // this result says nothing about the role
	Pass
	Fail     // a definite no
	NoAnswer // a timeout, or no connection
	Ended    // what was running has ended, so no deadman need be waited for
)

// MaxDetail is the most bytes in an Outcome's Detail that a Monitor delivers.
const MaxDetail = 400

// Outcome is a verdict and, unless it is a pass, the reason in one line.
type Outcome struct {
	Verdict Verdict
	Detail  string
}

// Result is the end of one check. A role that it did not cover is Unchecked.
type Result struct {
	Active, Standby Outcome
	// Took is how long ago the check began.
	Took time.Duration
}

// Probe checks fitness for one role. It must return soon after ctx ends.
type Probe func(ctx context.Context) Outcome

// DualProbe checks fitness for both roles at once.
type DualProbe func(ctx context.Context) (active, standby Outcome)

// Ends lets a probe tell its Monitor, between checks, that what it saw running has ended.
type Ends chan Outcome

// NewEnds returns the Ends for the probes of one verdict.
func NewEnds() Ends { return make(Ends, 1) }

// report never blocks: one end that waits says as much as two.
func (e Ends) report(detail string) {
	select {
	case e <- Outcome{Ended, detail}:
	default:
	}
}

// impatient ends after most, or half of ctx's time if that is less. A probe that gives
// up this early has told its reason by the time the verdict lapses.
func impatient(ctx context.Context, most time.Duration) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		most = min(most, time.Until(deadline)/2)
	}
	return context.WithTimeout(ctx, most)
}
