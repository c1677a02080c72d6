package supervisor_test

import (
	"context"
	"crypto/rand"
	"errors"
	"log"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"baton/lease/embedded"
	"baton/supervisor"
)

const patience = time.Minute

var etcdEndpoint string

func must(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "etcd")
	must(err)
	defer os.RemoveAll(dir)
	free, err := net.Listen("tcp", "127.0.79.1:0") // an address of its own, so that no other test takes the port meanwhile
	must(err)
	etcdEndpoint = "http://" + free.Addr().String()
	must(free.Close())
	etcd, err := embedded.Start(embedded.Config{DataDir: dir, ClientURL: etcdEndpoint, PeerURL: "http://127.0.0.1:0", NoSync: true})
	must(err)
	defer etcd.Close()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	must(etcd.Ready(ctx))
	m.Run()
}

func settings(t *testing.T, service, node string, callbacks supervisor.Callbacks) supervisor.Config {
	return supervisor.Config{
		Service: service, Node: node, Endpoints: []string{etcdEndpoint}, RunDir: t.TempDir(), Callbacks: callbacks,
		Settings: map[string]string{"heartbeat.listen": "127.0.0.1:0", "health.interval": "100ms", "health.deadman": "2s"},
		Logger:   slog.New(slog.DiscardHandler),
	}
}

// start runs a node, and returns the function that stops it and gives Run's error.
func start(t *testing.T, c supervisor.Config) (stop func() error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- supervisor.Run(ctx, c) }()
	stop = sync.OnceValue(func() error { cancel(); return <-done })
	t.Cleanup(func() { _ = stop() }) // tests that care have looked at the error
	return stop
}

// calls receives the events of one callback.
type calls chan supervisor.Event

func newCalls() calls { return make(calls, 100) }

func (c calls) record(_ context.Context, e supervisor.Event) error {
	c <- e
	return nil
}

func (c calls) next(t *testing.T) supervisor.Event {
	t.Helper()
	select {
	case e := <-c:
		return e
	case <-time.After(patience):
		t.Fatal("the callback was not called")
		panic("unreachable")
	}
}

func TestRoleFollowsHealthAndHeldEndsBeforeTheDemotion(t *testing.T) {
	t.Parallel()
	service, promoted, clustered, demoted := rand.Text(), newCalls(), newCalls(), newCalls()
	var sick atomic.Bool
	var held context.Context
	start(t, settings(t, service, "a", supervisor.Callbacks{
		BecomeActive: func(ctx context.Context, e supervisor.Event) error {
			held = e.Held
			return promoted.record(ctx, e)
		},
		BecomeStandbyFromActive: func(ctx context.Context, e supervisor.Event) error {
			if held.Err() == nil || e.Held.Err() == nil {
				t.Error("Held is live during the demotion")
			}
			return demoted.record(ctx, e)
		},
		BecomeClustered: clustered.record,
		CheckActive: func(context.Context) error {
			if sick.Load() {
				return errors.New("sick")
			}
			return nil
		},
	}))
	first := promoted.next(t)
	stopB := start(t, settings(t, service, "b", supervisor.Callbacks{BecomeActive: promoted.record}))
	if e := clustered.next(t); strings.Join(e.Standbys, " ") != "b" || first.Held.Err() != nil {
		t.Fatalf("clustered with %v, and Held is %v", e.Standbys, first.Held.Err())
	}

	sick.Store(true)
	second := promoted.next(t)
	if second.Service != service || second.Node != "b" || second.Previous != "a" || second.Term <= first.Term || len(demoted) != 1 {
		t.Errorf("after %d demotions, got %+v", len(demoted), second)
	}
	if err := stopB(); err != nil || second.Held.Err() == nil {
		t.Errorf("Run returned %v, and Held is %v", err, second.Held.Err())
	}
}

func TestPanicInADemotionIsAFailureAndBringsAFence(t *testing.T) {
	t.Parallel()
	service, promoted, serving, fenced := rand.Text(), newCalls(), newCalls(), newCalls()
	stopA := start(t, settings(t, service, "a", supervisor.Callbacks{
		BecomeDeclustered:       serving.record,
		BecomeStandbyFromActive: func(context.Context, supervisor.Event) error { panic("no brakes") },
	}))
	serving.next(t)
	if err := stopA(); err == nil || !strings.Contains(err.Error(), "no brakes") {
		t.Errorf("Run returned %v", err)
	}
	start(t, settings(t, service, "b", supervisor.Callbacks{TriggerFence: fenced.record, BecomeActive: promoted.record}))
	promoted.next(t)
	if len(fenced) != 1 || fenced.next(t).FenceTarget != "a" {
		t.Error("b promoted without fencing a once")
	}
}

func TestCallbackThatIgnoresItsContextFailsTheDemotion(t *testing.T) {
	t.Parallel()
	promoted := newCalls()
	stop := start(t, settings(t, rand.Text(), "a", supervisor.Callbacks{BecomeActive: func(_ context.Context, e supervisor.Event) error {
		promoted <- e
		<-t.Context().Done()
		return nil
	}}))
	promoted.next(t)
	if err := stop(); err == nil || !strings.Contains(err.Error(), "may still be active") {
		t.Errorf("Run returned %v", err)
	}
}

func TestRunRefusesADuplicateAndBadSettings(t *testing.T) {
	t.Parallel()
	promoted := newCalls()
	c := settings(t, rand.Text(), "a", supervisor.Callbacks{BecomeActive: promoted.record})
	start(t, c)
	promoted.next(t)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	c.LeaseTTL, c.FailoverTimeout = 2*time.Second, time.Second
	if err := supervisor.Run(ctx, c); !errors.Is(err, supervisor.ErrDuplicate) {
		t.Errorf("a duplicate: %v", err)
	}
	c.Settings = map[string]string{"helth.deadman": "1s"}
	if err := supervisor.Run(ctx, c); err == nil || !strings.Contains(err.Error(), "health.deadman") {
		t.Errorf("a misspelt key: %v", err)
	}
}
