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
