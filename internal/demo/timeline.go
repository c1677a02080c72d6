package demo

import (
	"fmt"
	"io"
	"slices"
	"time"
)

// settleTime is how long a line waits for earlier ones from other sources.
const settleTime = 100 * time.Millisecond

// timeline prints lines from several sources in the order of their times.
type timeline struct {
	out     io.Writer
	start   time.Time
	pending []line
}

type line struct {
	time time.Time
	text string
}

// step announces what the demo does next.
func (t *timeline) step(format string, args ...any) {
	t.pending = append(t.pending, line{time.Now(), fmt.Sprintf(format, args...)})
	t.flush(time.Now())
}

// add notes what a node did, or with no node, how things stand.
func (t *timeline) add(at time.Time, node, format string, args ...any) {
	if node != "" {
		node += " "
	}
	t.pending = append(t.pending, line{at, "    " + node + fmt.Sprintf(format, args...)})
}

func (t *timeline) flush(until time.Time) {
	slices.SortStableFunc(t.pending, func(a, b line) int { return a.time.Compare(b.time) })
	for len(t.pending) > 0 && !t.pending[0].time.After(until) {
		fmt.Fprintf(t.out, "%7.3f s  %s\n", t.pending[0].time.Sub(t.start).Seconds(), t.pending[0].text)
		t.pending = t.pending[1:]
	}
}
