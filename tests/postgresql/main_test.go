//go:build system

// Package postgresql tests the PostgreSQL driver against real servers.
package postgresql

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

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
		c.Wait(n.Name+" to replay every commit", func() bool { return c.TrySQL(n, "select").Code == 0 && len(missing(c, n, commits)) == 0 })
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

// wantLog fails the test unless baton has said something on the node.
func wantLog(t *testing.T, n *harness.Node, text string) {
	t.Helper()
	if !strings.Contains(n.Log(), text) {
		t.Fatalf("%s has not logged %q", n, text)
	}
}

// member returns what status says of a node.
func member(s harness.Status, n *harness.Node) harness.Member {
	if i := slices.IndexFunc(s.Members, func(m harness.Member) bool { return m.Node == n.Name }); i >= 0 {
		return s.Members[i]
	}
	return harness.Member{}
}

// waitAdvice waits until `baton status` says something.
func waitAdvice(c *pglab.Cluster, text string) {
	c.WaitResult("status to say: "+text, func(r harness.Result) bool { return strings.Contains(r.Stdout, text) }, "status")
}

// appendTo edits one of the database's files as its user would.
func appendTo(c *pglab.Cluster, n *harness.Node, name, line string) {
	f, err := os.OpenFile(filepath.Join(pglab.Data(n), name), os.O_APPEND|os.O_WRONLY, 0)
	c.Must(err)
	_, err = f.WriteString(line + "\n")
	c.Must(err, f.Close())
}

// answers waits until a query on the node gives that answer. The server may be down meanwhile.
func answers(c *pglab.Cluster, n *harness.Node, query, want string) {
	c.Wait(n.Name+" to answer "+want+" to "+query, func() bool {
		time.Sleep(50 * time.Millisecond)
		return strings.TrimSpace(c.TrySQL(n, query).Stdout) == want
	})
}

// turns bounds the clusters that run at once. On a saturated machine, deadlines pass and cause failovers.
var turns = make(chan struct{}, 4)

func takeTurn(t *testing.T) {
	t.Parallel()
	turns <- struct{}{}
	t.Cleanup(func() { <-turns })
}

func reload(c *pglab.Cluster, n *harness.Node) {
	const done = "reloaded the settings"
	before := strings.Count(n.Log(), done)
	n.Signal(syscall.SIGHUP)
	c.Wait(n.Name+" to reload", func() bool { return strings.Count(n.Log(), done) > before })
}
