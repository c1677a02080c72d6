package web

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/internal/sys/clock"
)

type fakeService struct {
	local        atomic.Pointer[core.Local]
	stalled      bool
	asked, reads atomic.Int32
}

func fake(l core.Local) *fakeService {
	f := new(fakeService)
	f.local.Store(&l)
	return f
}

func (f *fakeService) Config() config.Config { return config.Config{} }
func (f *fakeService) Local() core.Local     { return *f.local.Load() }

func (f *fakeService) Responds(ctx context.Context) bool {
	f.asked.Add(1)
	if f.stalled {
		<-ctx.Done()
	}
	return !f.stalled
}

func (f *fakeService) History(context.Context) ([]record.Term, error) {
	f.reads.Add(1)
	return []record.Term{{Number: 1}, {Number: 2}, {Number: 3}}, nil
}

func (f *fakeService) Etcd(context.Context) *status.Etcd { return nil }

func (f *fakeService) GuardCounts(context.Context) (guard.Counts, error) { return guard.Counts{}, nil }

func view(role core.Role, deadline core.Time) core.Local {
	m := record.Member{Active: record.Fit, Standby: record.Fit}
	m.Node = "a"
	return core.Local{Role: role, Deadline: deadline, Member: m, ActiveUntil: core.Never, StandbyUntil: core.Never}
}

func serve(t *testing.T, services map[string]*fakeService) (address string) {
	s, err := Listen("127.0.0.1:0", slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	for name, service := range services {
		s.Add(name, service)
	}
	s.Serve()
	return s.listener.Addr().String()
}

func want(t *testing.T, address, request string, code int, phrase string) string {
	t.Helper()
	method, path, _ := strings.Cut(request, " ")
	r, _ := http.NewRequestWithContext(t.Context(), method, "http://"+address+path, nil)
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	if response.StatusCode != code || !strings.Contains(string(body), phrase) {
		t.Errorf("%s: %d %q, want %d with %q", request, response.StatusCode, body, code, phrase)
	}
	return string(body)
}

func TestChecksGoByRoleDeadlineAndFitness(t *testing.T) {
	t.Parallel()
	standby := func(change func(*core.Local)) core.Local {
		l := view(core.RoleStandby, 0)
		change(&l)
		return l
	}
	drained := &record.Snapshot{Control: record.Control{Maintenance: []string{"a"}}}
	for name, c := range map[string]struct {
		local           core.Local
		active, standby int
	}{
		"active":            {view(core.RoleActive, clock.Now()+time.Hour), 200, 503},
		"frozen":            {view(core.RoleActive, core.Never), 200, 503},
		"past its deadline": {view(core.RoleActive, clock.Now()), 503, 503},
		"closed":            {standby(func(l *core.Local) { l.Role, l.Deadline, l.Closed = core.RoleActive, core.Never, true }), 503, 503},
		"taking over":       {view(core.RoleTakingOver, clock.Now()+time.Hour), 503, 503},
		"starting":          {view(core.RoleStarting, 0), 503, 503},
		"standby":           {view(core.RoleStandby, 0), 503, 200},
		"unfit":             {standby(func(l *core.Local) { l.Member.Standby = record.Unfit }), 503, 503},
		"lapsed":            {standby(func(l *core.Local) { l.StandbyUntil = clock.Now() }), 503, 503},
		"witness":           {standby(func(l *core.Local) { l.Member.WitnessOnly = true }), 503, 503},
		"in maintenance":    {standby(func(l *core.Local) { l.Records = drained }), 503, 503},
	} {
		t.Run(name, func(t *testing.T) {
			address := serve(t, map[string]*fakeService{"db": fake(c.local)})
			for _, request := range []string{"GET /active", "HEAD /active", "OPTIONS /active", "OPTIONS /"} {
				want(t, address, request, c.active, "")
			}
			want(t, address, "GET /standby", c.standby, "")
			want(t, address, "GET /status", 200, `"node": "a"`)
			want(t, address, "GET /metrics", 200, `baton_etcd_reachable{service="db"}`)
		})
	}
}

func TestStalledLoopAmongSeveralServices(t *testing.T) {
	t.Parallel()
	stuck := fake(view(core.RoleStandby, 0))
	stuck.stalled = true
	address := serve(t, map[string]*fakeService{"db": stuck, "dns": fake(view(core.RoleActive, core.Never))})
	want(t, address, "GET /healthz", 503, "on db")
	want(t, address, "GET /standby?service=db", 503, "stalled")
	if n := stuck.asked.Load(); n != 1 {
		t.Errorf("%d questions wait in the stalled loop, want 1", n)
	}
	want(t, address, "GET /active?service=dns", 200, "")
	want(t, address, "GET /active", 404, "db, dns")
	want(t, address, "GET /active?service=web", 404, "db, dns")
	want(t, address, "GET /metrics", 200, `baton_active{service="dns"} 1`)
}

func TestBadRequestsAreRefused(t *testing.T) {
	t.Parallel()
	address := serve(t, map[string]*fakeService{"db": fake(view(core.RoleActive, core.Never))})
	want(t, address, "POST /active", 405, "read-only")
	want(t, address, "GET /activ", 404, "/active")
	for request, answer := range map[string]string{
		"GET / HTTP/1.0\r\nContent-Length: 1\r\n\r\nx":                               " 413 ",
		"GET / HTTP/1.0\r\nX: " + strings.Repeat("x", 2*maxHeaderBytes) + "\r\n\r\n": " 431 ",
		"OPTIONS * HTTP/1.0\r\n\r\n":                                                 " 404 ",
		"":                                                                           "", // a silent client is dropped
	} {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		_, _ = io.WriteString(conn, request)
		got, err := io.ReadAll(conn)
		conn.Close()
		if errors.Is(err, os.ErrDeadlineExceeded) || !strings.Contains(string(got), answer) {
			t.Errorf("%.40q: got %.40q, %v; want %q and the connection closed", request, got, err, answer)
		}
	}
}

func TestHistoryIsReadOnceATermAndOnlyForThePage(t *testing.T) {
	t.Parallel()
	f := fake(view(core.RoleStandby, 0))
	address := serve(t, map[string]*fakeService{"db": f})
	for reads, number := range []int{2, 3} {
		l := f.Local()
		l.Records = &record.Snapshot{Term: &record.Term{Number: uint64(number)}}
		f.local.Store(&l)
		want(t, address, "GET /status", 200, "")
		want(t, address, "GET /metrics", 200, "")
		if got := int(f.reads.Load()); got != reads {
			t.Fatalf("%d reads before anyone looked, want %d", got, reads)
		}
		for complete, limit := 0, time.Now().Add(time.Minute); complete < 5; time.Sleep(time.Millisecond) {
			var list []overview
			if err := json.Unmarshal([]byte(want(t, address, "GET /overview", 200, "")), &list); err != nil || time.Now().After(limit) {
				t.Fatalf("no timeline of %d terms: %v, %v", number, list, err)
			}
			if len(list[0].Terms) == number {
				complete++
			}
		}
		if got := int(f.reads.Load()); got != reads+1 {
			t.Fatalf("%d reads, want %d", got, reads+1)
		}
	}
}

func TestOldSnapshotDoesNotKeepANodeActive(t *testing.T) {
	l := view(core.RoleActive, time.Second)
	l.Term, l.Records = 4, &record.Snapshot{
		Lock: record.Lock{Node: "a", Leased: true}, Members: []record.Member{l.Member},
		Term: &record.Term{Number: 4, Holder: l.Member.Peer, State: record.Held, Serving: true},
	}
	if r := status.BuildLocal("db", l, 0); r.Active != "a" || *r.Local.Deadline != 1 {
		t.Errorf("before the deadline: %+v, %+v", r, r.Local)
	}
	if r := status.BuildLocal("db", l, 2*time.Second); r.Active != "" || r.Blocked == "" || *r.Local.Deadline != 0 {
		t.Errorf("after the deadline: %+v, %+v", r, r.Local)
	}
}

func TestSocket(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a", strings.Repeat("long", 50)} {
		cfg := config.Config{RunDir: filepath.Join(t.TempDir(), name), Service: name, Node: name}
		if _, err := AskLocal(t.Context(), cfg); !errors.Is(err, ErrNotRunning) {
			t.Errorf("with no run_dir: %v", err)
		}
		// A dead instance has left its file behind.
		if err := errors.Join(os.Mkdir(cfg.RunDir, 0o755), os.WriteFile(socketPath(cfg), nil, 0o666)); err != nil {
			t.Fatal(err)
		}
		s, err := ListenLocal(cfg, func() status.Report { return status.BuildLocal(name, view(core.RoleStarting, 0), 0) })
		if err != nil {
			t.Fatal(err)
		}
		if info, err := os.Stat(socketPath(cfg)); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("the socket is %v, %v; want mode 0600", info, err)
		}
		if r, err := AskLocal(t.Context(), cfg); err != nil || r.Service != name || r.Local.SnapshotAge != nil || !strings.Contains(r.Blocked, "etcd") {
			t.Errorf("got %+v, %v", r, err)
		}
		s.Close()
		if left, _ := os.ReadDir(cfg.RunDir); len(left) > 0 {
			t.Errorf("left behind: %v", left)
		}
	}
}

func (f *fakeService) ReadPool(context.Context, map[string]*record.Snapshot) (pool.Pool, error) {
	return pool.Pool{}, nil
}
