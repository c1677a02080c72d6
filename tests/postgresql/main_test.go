//go:build system

// Package postgresql tests examples/postgresql against real servers.
package postgresql

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func TestMain(m *testing.M) { harness.Main(m) }

func acknowledged(writers ...*pglab.Writer) (commits []pglab.Commit) {
	for _, w := range writers {
		commits = append(commits, w.Commits()...)
	}
	return commits
}

// missing returns the commits that the node's database lacks.
func missing(c *pglab.Cluster, n *harness.Node, commits []pglab.Commit) []pglab.Commit {
	present := map[string]bool{}
	for id := range strings.FieldsSeq(c.SQL(n, "select id from commits")) {
		present[id] = true
	}
	return slices.DeleteFunc(slices.Clone(commits), func(commit pglab.Commit) bool { return present[strconv.FormatInt(commit.ID, 10)] })
}

// audit waits for the cluster to be whole, and checks that every node has every acknowledged
// commit, and that no primary acknowledged one that was sent after its successor's first.
func audit(t *testing.T, c *pglab.Cluster, writers ...*pglab.Writer) (active *harness.Node, commits []pglab.Commit) {
	t.Helper()
	commits = acknowledged(writers...)
	active = c.WaitInSync()
	if lost := missing(c, active, commits); len(lost) > 0 {
		t.Fatalf("%d acknowledged commits are lost on %s, first %+v", len(lost), active, lost[0])
	}
	for _, n := range c.Others(active) {
		c.Wait(n.Name+" to replay every commit", func() bool { return len(missing(c, n, commits)) == 0 })
	}
	first := map[int64]pglab.Commit{}
	for _, commit := range commits {
		earlier, known := first[commit.Timeline]
		if known && earlier.Server != commit.Server {
			t.Fatalf("two primaries on one timeline: %+v and %+v", earlier, commit)
		}
		if !known || commit.Acked.Before(earlier.Acked) {
			first[commit.Timeline] = commit
		}
	}
	for _, commit := range commits {
		for timeline, successor := range first {
			if timeline > commit.Timeline && commit.Sent.After(successor.Acked) {
				t.Fatalf("two primaries: %+v was acknowledged after %+v", commit, successor)
			}
		}
	}
	return active, commits
}

// turns lets two clusters run at once. Each costs about half a core in health
// checks alone, and on a saturated machine those time out and cause failovers.
var turns = make(chan struct{}, 2)

func takeTurn(t *testing.T) {
	t.Parallel()
	turns <- struct{}{}
	t.Cleanup(func() { <-turns })
}
