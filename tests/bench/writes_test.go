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

func TestLongestStallLiesBetweenTwoCommits(t *testing.T) {
	var commits []pglab.Commit
	for _, second := range []int64{0, 30, 31, 34, 34, 35, 50} {
		commits = append(commits, pglab.Commit{Acked: time.Unix(second, 0)})
	}
	if stall := longestStall(commits, time.Unix(30, 0), time.Unix(35, 0)); stall != 3*time.Second {
		t.Errorf("got %s, want 3s", stall)
	}
}
