package demo

import (
	"fmt"
	"io"
	"slices"
	"strings"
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
	kind kind
	node string
}

// kind orders the things that a node does in one move. They are read from
// different sources, so on a busy machine their times can be the wrong way round.
type kind int

const (
	other kind = iota
	promotes
	raises
	serves
	drops
	demotes
)

var causes = []struct{ cause, effect kind }{{raises, serves}, {promotes, raises}, {drops, demotes}}

// step announces what the demo does next.
func (t *timeline) step(format string, args ...any) {
	t.pending = append(t.pending, line{time: time.Now(), text: fmt.Sprintf(format, args...)})
	t.flush(time.Now())
}

// add notes what a node did, or with no node, how things stand.
func (t *timeline) add(at time.Time, node string, what kind, format string, args ...any) {
	text := strings.TrimSpace(node + " " + fmt.Sprintf(format, args...))
	t.pending = append(t.pending, line{time: at, text: "    " + text, kind: what, node: node})
}

// correct dates a cause that was read just after its effect to just before it.
func (t *timeline) correct() {
	for _, pair := range causes {
		for i := range t.pending {
			cause := &t.pending[i]
			for _, effect := range t.pending {
				late := cause.time.Sub(effect.time)
				if cause.kind == pair.cause && effect.kind == pair.effect && cause.node == effect.node && late >= 0 && late < settleTime {
					cause.time = effect.time.Add(-time.Nanosecond)
				}
			}
		}
	}
}

func (t *timeline) flush(until time.Time) {
	t.correct()
	slices.SortStableFunc(t.pending, func(a, b line) int { return a.time.Compare(b.time) })
	for len(t.pending) > 0 && !t.pending[0].time.After(until) {
		fmt.Fprintf(t.out, "%7.3f s  %s\n", t.pending[0].time.Sub(t.start).Seconds(), t.pending[0].text)
		t.pending = t.pending[1:]
	}
}
