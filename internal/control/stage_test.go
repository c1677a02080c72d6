package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/record"
	"baton/lease"
	"baton/lease/embedded"
)

type snapshot = record.Snapshot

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

// startEtcd returns the endpoint of an etcd that lasts as long as the test.
func startEtcd(t *testing.T) string {
	t.Helper()
	// A loopback address of its own, so that no other test takes the port meanwhile.
	free, err := net.Listen("tcp", "127.0.79.1:0")
	if err != nil {
		t.Fatal(err)
	}
	free.Close()
	server, err := embedded.Start(embedded.Config{DataDir: t.TempDir(), ClientURL: "http://" + free.Addr().String(), PeerURL: "http://127.0.0.1:0", NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := server.Ready(ctx); err != nil {
		t.Fatal(err)
	}
	return "http://" + free.Addr().String()
}

// stage is an etcd that holds records with no node behind them, so only a request or the test changes them.
type stage struct {
	client   *lease.Client
	services int
}

func newStage(t *testing.T) *stage {
	client, err := lease.New(lease.Config{Endpoints: []string{startEtcd(t)}})
	must(t, err)
	t.Cleanup(client.Close)
	return &stage{client: client}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// group returns a new service whose records are serving's after edit, which may be nil.
func (st *stage) group(t *testing.T, edit func(*snapshot)) *Group {
	t.Helper()
	st.services++
	g, s := New(config.Config{Service: fmt.Sprint("db", st.services), Etcd: config.Etcd{Prefix: "/baton"}}, st.client), serving()
	if edit != nil {
		edit(s)
	}
	id := grant(g)
	change := &record.Change{Term: s.Term, Control: &s.Control}
	if s.Term.IsHeld() {
		change.Lock = record.TakeLock
	}
	_, err := g.Store.WriteTerm(t.Context(), change, id)
	must(t, err)
	for _, m := range s.Members {
		_, err := g.Store.WriteMember(t.Context(), record.MemberChange{Node: m.Node, Member: &m}, id)
		must(t, err)
	}
	return g
}

// grant returns a lease that outlasts the test.
func grant(g *Group) lease.ID {
	granted := make(chan lease.ID, 1)
	session := g.Client.NewSession(time.Hour, func(id lease.ID) { granted <- id })
	defer session.Abandon()
	return <-granted
}

func read(t *testing.T, g *Group) *snapshot {
	t.Helper()
	s, err := g.Read(t.Context())
	must(t, err)
	return s
}

// handOver plays the nodes: b begins the next term, and serves.
func handOver(t *testing.T, g *Group) {
	t.Helper()
	s, next := read(t, g), serving()
	next.Term.Number, next.Term.Holder = s.Term.Number+1, next.Members[1].Peer
	id := grant(g)
	_, err := g.Store.WriteTerm(t.Context(), &record.Change{IfTermRev: s.TermRev, Term: next.Term, Lock: record.TakeLock}, id)
	must(t, err)
}

func wantDone(t *testing.T, g *Group, r Request, phrase string) {
	t.Helper()
	if got, err := g.Do(t.Context(), r); err != nil || got.Pending || !strings.Contains(got.Text, phrase) {
		t.Errorf("%#v: got %+v, %v; want %q", r, got, err, phrase)
	}
}

func wantError(t *testing.T, g *Group, r Request, kind Kind, phrases ...string) {
	t.Helper()
	result, err := g.Do(t.Context(), r)
	got, ok := errors.AsType[Error](err)
	if !ok || got.Kind != kind || result != (Result{}) {
		t.Fatalf("%#v: got %+v and kind %d, %v; want kind %d", r, result, got.Kind, err, kind)
	}
	for _, phrase := range phrases {
		if !strings.Contains(got.Error(), phrase) {
			t.Errorf("%#v: got %v; want %q", r, got, phrase)
		}
	}
}
