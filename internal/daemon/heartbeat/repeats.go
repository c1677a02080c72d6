package heartbeat

import (
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

const (
	// repeatGap is half the shortest time between two real heartbeats.
	repeatGap  = 5 * time.Millisecond
	maxStreams = 64
)

// repeats thins a flood of replayed packets, which are authentic and would each
// cost the core a step. It cannot drop them all: after etcd has been wiped, term
// numbers may start again, and only the core knows.
type repeats map[stream]mark

type stream struct {
	kind    Kind
	witness record.Instance
}

type mark struct {
	term, seq  uint64    // the newest seen
	nextRepeat time.Time // no older packet passes before this
}

// admit is for authentic packets only, or a forged number would make the real ones look old.
func (r repeats) admit(kind Kind, b core.Beat, now time.Time) bool {
	key := stream{kind, b.Witness}
	m, known := r[key]
	switch {
	case !known && len(r) >= maxStreams:
		clear(r) // mostly instances that are long gone
		fallthrough
	case !known, b.Term > m.term, b.Term == m.term && b.Seq > m.seq:
		m.term, m.seq = b.Term, b.Seq
	case now.Before(m.nextRepeat):
		return false
	default:
		m.nextRepeat = now.Add(repeatGap)
	}
	r[key] = m
	return true
}
