package cli

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"baton/internal/record"
	"baton/internal/store"
	"baton/lease"
)

// serving is a group in which a serves and b is fit and in sync.
func serving() *record.Snapshot {
	s := &record.Snapshot{Lock: record.Lock{Node: "a", Rev: 1, Leased: true}, TermRev: 1, Control: record.Control{Format: 1}}
	for i, node := range []string{"a", "b"} {
		s.Members = append(s.Members, record.Member{
			Format: 1, Active: record.Fit, Standby: record.Fit, Profile: record.Profile{Peer: record.Peer{Node: node, Instance: record.Instance(i + 1)}},
		})
	}
	s.Term = &record.Term{
		Format: 1, Number: 7, Holder: s.Members[0].Peer, State: record.Held, Serving: true, InSync: []string{"a", "b"},
		Timings: record.Timings{FailoverTimeout: time.Second, LeaseTTL: time.Second},
	}
	return s
}

// stage is an etcd that holds records with no node behind them, so only a command changes them.
type stage struct {
	endpoint, file string
	client         *lease.Client
}

func newStage(t *testing.T) stage {
	s := stage{endpoint: startEtcd(t), file: settingsFile(t)}
	var err error
	if s.client, err = lease.New(lease.Config{Endpoints: []string{s.endpoint}}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.client.Close)
	return s
}

func (st stage) put(t *testing.T, service string, s *record.Snapshot) {
	t.Helper()
	granted := make(chan lease.ID, 1)
	session := st.client.NewSession(time.Hour, func(id lease.ID) { granted <- id })
	defer session.Abandon()
	id := <-granted
	change := &record.Change{Term: s.Term, Control: &s.Control, Archive: s.Term, Key: record.Key{1}}
	if s.Term.IsHeld() {
		change.Lock = record.TakeLock
	}
	records := store.New(st.client, "/baton", service)
	if _, err := records.WriteTerm(t.Context(), change, id); err != nil {
		t.Fatal(err)
	}
	for _, m := range s.Members {
		if _, err := records.WriteMember(t.Context(), record.MemberChange{Node: m.Node, Member: &m}, id); err != nil {
			t.Fatal(err)
		}
	}
}

func (st stage) read(t *testing.T, service string) *record.Snapshot {
	t.Helper()
	s, err := store.New(st.client, "/baton", service).Read(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func (st stage) want(t *testing.T, service, typed string, status int, phrases ...string) {
	t.Helper()
	got, output := invoke(t, append(strings.Fields(typed), "-c", st.file, "--endpoints", st.endpoint, "--service", service)...)
	for _, phrase := range phrases {
		if got != status || !strings.Contains(output, phrase) {
			t.Errorf("%s: exit %d, %s; want exit %d and %q", typed, got, output, status, phrase)
		}
	}
}

func TestRequestsThatNobodyCarriesOut(t *testing.T) {
	st := newStage(t)
	st.put(t, "db", serving())
	st.want(t, "db", "switchover --to z", exitFailed, `no node "z"`)
	st.want(t, "db", "switchover --to=", exitUsage, "--to is empty")
	st.want(t, "db", "switchover --node b", exitUsage, "--to NODE")
	st.want(t, "db", "fence a", exitUsage, "add --confirm")
	st.want(t, "db", "switchover --to a", exitDone, "already active")
	st.want(t, "db", "switchover --timeout 50ms", exitFailed, "gave up waiting", "hand over to b", "is withdrawn")
	if move := st.read(t, "db").Term.Move; move.To != "" {
		t.Errorf("the move stands: %+v", move)
	}
	st.want(t, "db", "pause --timeout 50ms", exitFailed, "a has yet to freeze", "is withdrawn. a is active")
	if st.read(t, "db").Control.Paused {
		t.Error("the pause stands")
	}
	st.want(t, "db", "set stopped --timeout 50ms", exitFailed, "a is demoting", "the request stands")
	st.want(t, "db", "set ignored --timeout 50ms", exitFailed, "a has yet to freeze", "is withdrawn")
	if state := st.read(t, "db").State(); state != record.Stopped {
		t.Errorf("the state is %s, not what it was before", state)
	}
	st.want(t, "db", "set started", exitDone, "a is active")
	st.want(t, "db", "pause --timeout soon", exitUsage, "needs a duration")
	st.want(t, "db", "set error", exitUsage, "started, stopped")
	st.want(t, "db", "resume", exitDone, "a is active")

	t.Setenv("BATON_SERVICE", "db")
	t.Setenv("BATON_HOOK", "become_clustered")
	st.want(t, "db", "pause", exitDone, "not waiting")
	if !st.read(t, "db").Control.Paused {
		t.Error("the hook's request is not recorded")
	}
}

func TestRemovingAServiceSparesItsNeighbours(t *testing.T) {
	st, s := newStage(t), serving()
	s.Members = nil
	s.Term.Release("stopped")
	for _, service := range []string{"db", "db2", "db/nested"} {
		st.put(t, service, s)
	}
	st.want(t, "db", "remove service db", exitUsage, "--confirm")
	st.want(t, "db", "remove service db --confirm", exitDone, "removed")
	left, err := st.client.Txn(t.Context(), lease.Txn{Then: []lease.Op{lease.GetPrefix("/baton/")}})
	if keys := left.KVs(); err != nil || len(keys) != 8 || st.read(t, "db2").Term == nil || st.read(t, "db/nested").Term == nil {
		t.Errorf("want the four keys of each neighbour, got %d, %v", len(keys), err)
	}
	for _, typed := range []string{"status", "status --watch", "leader", "history", "pause", "switchover", "fence a --confirm", "remove service db --confirm"} {
		st.want(t, "db", typed, exitFailed, `no service "db"`, "the services are: db2.")
	}
}

func TestHistoryIsBounded(t *testing.T) {
	st, term := newStage(t), serving().Term
	records, rev := store.New(st.client, "/baton", "db"), int64(0)
	term.Release("stopped")
	for range store.HistoryLength + 5 {
		next := term.Next()
		next.Number++
		s, err := records.WriteTerm(t.Context(), &record.Change{IfTermRev: rev, Term: next, Archive: term}, 0)
		if err != nil {
			t.Fatal(err)
		}
		term, rev = next, s.TermRev
	}
	_, output := invoke(t, "history", "--json", "-c", st.file, "--endpoints", st.endpoint)
	var terms []struct{ Term uint64 }
	if err := json.Unmarshal([]byte(output), &terms); err != nil || len(terms) != store.HistoryLength+1 {
		t.Fatalf("got %d terms, %v", len(terms), err)
	}
	for i, got := range terms {
		if want := term.Number - store.HistoryLength + uint64(i); got.Term != want {
			t.Fatalf("entry %d is term %d, want %d", i, got.Term, want)
		}
	}
}
