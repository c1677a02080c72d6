package main

import (
	"testing"
	"time"

	"baton/tests/harness"
)

func TestBothServedCountsEveryReplyAmongTheSuccessors(t *testing.T) {
	at := func(seconds ...int64) (replies []harness.Reply) {
		for _, second := range seconds {
			replies = append(replies, harness.Reply{Made: time.Unix(second, 0)})
		}
		return replies
	}
	for want, old := range map[time.Duration][]harness.Reply{
		0:               at(1, 2, 9, 21),
		time.Second:     at(1, 15),
		4 * time.Second: at(9, 11, 12, 14),
	} {
		if got := bothServed(old, at(10, 20), time.Second); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
