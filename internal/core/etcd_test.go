package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAQuietGroupWritesNothing(t *testing.T) {
	r := activeRig(t, nil, "b", "c")
	r.run(2 * time.Minute)
	r.want(count[WriteTerm](r)+count[WriteMember](r)+len(r.hooks) == 0, "no write and no hook")
}

func TestAFailedWriteIsRepeatedAndNoOtherIsDecided(t *testing.T) {
	r := newRig(t, nil)
	r.writesFail = true
	r.run(time.Second)
	sent := map[*record.Change]bool{}
	for _, order := range r.orders {
		if w, is := order.(WriteTerm); is {
			sent[w.Change] = true
		}
	}
	r.want(count[WriteTerm](r) > 1 && len(sent) == 1, "one change, sent again and again")
}
