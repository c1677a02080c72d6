package main

import (
	"testing"
	"time"

	"baton/tests/postgresql/pglab"
)

func TestWriteOutageSpansTheChangeOfTimeline(t *testing.T) {
	at := func(second, timeline int64) pglab.Commit {
		return pglab.Commit{Acked: time.Unix(second, 0), Timeline: timeline}
	}
	commits := []pglab.Commit{at(0, 1), at(30, 2), at(31, 2), at(34, 3), at(50, 3)}
	if outage, over := writeOutage(commits, 2); !over || outage != 3*time.Second {
		t.Errorf("got %s, over %t; want 3s", outage, over)
	}
	if _, over := writeOutage(commits, 3); over {
		t.Error("the outage is over with no commit on a new timeline")
	}
}
