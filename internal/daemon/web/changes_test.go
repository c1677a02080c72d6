package web

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/core"
	"baton/internal/etcdmember/certs"
	"baton/internal/record"
)

const (
	goodToken = "0123456789abcdef0123456789abcdef"
	pausePath = servicesPath + "db/pause"
)

func (f *fakeService) Steer(context.Context, Change) (control.Result, error) {
	return control.Result{}, errors.New("this service has no token")
}

// steered is a server whose service db has a token, and whose service dns has none.
type steered struct {
	*fakeService
	t       *testing.T
	server  *Server
	http    config.HTTP
	changes chan Change
	outcome func(context.Context) (control.Result, error)

	mu  sync.Mutex
	log bytes.Buffer
}

func (s *steered) Config() config.Config { return config.Config{HTTP: s.http} }

func (s *steered) Steer(ctx context.Context, c Change) (control.Result, error) {
	s.changes <- c
	return s.outcome(ctx)
}

func (s *steered) Write(line []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(line)
}

func (s *steered) logged() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func steer(t *testing.T, prepare ...func(*steered)) *steered {
	s := &steered{fakeService: fake(view(core.RoleActive, core.Never)), t: t, changes: make(chan Change, 1000)}
	s.outcome = func(context.Context) (control.Result, error) { return control.Result{Text: "done"}, nil }
	s.http.TokenFile = filepath.Join(t.TempDir(), "token")
	s.setToken(goodToken + "\n")
	var err error
	s.server, err = Listen("127.0.0.1:0", slog.New(slog.NewTextHandler(s, &slog.HandlerOptions{Level: slog.LevelDebug})))
	must(t, err)
	t.Cleanup(s.server.Close)
	for _, f := range prepare {
		f(s)
	}
	s.server.Add("db", s)
	s.server.Add("dns", s.fakeService)
	s.server.Serve()
	return s
}

func (s *steered) address() string { return s.server.listener.Addr().String() }

func (s *steered) setToken(text string) {
	must(s.t, os.WriteFile(s.http.TokenFile, []byte(text), 0o600))
}

// call is a request. It is a POST of pausePath with the right token, unless it says otherwise.
type call struct {
	method, path, body string
	headers            []string // names and values
	from               string   // a loopback address
	tls                *tls.Config
}

func bearer(token string) []string { return []string{"Authorization", "Bearer " + token} }

func (s *steered) send(ctx context.Context, c call) (int, string) {
	url := "http://"
	if c.tls != nil {
		url = "https://"
	}
	if c.path == "" {
		c.path = pausePath
	}
	if c.method == "" {
		c.method = http.MethodPost
	}
	r, _ := http.NewRequestWithContext(ctx, c.method, url+s.address()+c.path, strings.NewReader(c.body))
	for headers := append(bearer(goodToken), c.headers...); len(headers) > 0; headers = headers[2:] {
		r.Header.Set(headers[0], headers[1])
	}
	r.Host = r.Header.Get("Host")
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(c.from)}}
	response, err := (&http.Transport{DialContext: dialer.DialContext, TLSClientConfig: c.tls, DisableKeepAlives: true}).RoundTrip(r)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	if response.Header.Get("Access-Control-Allow-Origin") != "" {
		s.t.Errorf("%+v: another site is let in", c)
	}
	return response.StatusCode, string(body)
}

func (s *steered) want(c call, code int, phrase string) {
	s.t.Helper()
	if got, body := s.send(s.t.Context(), c); got != code || !strings.Contains(body, phrase) || strings.Contains(body, goodToken) {
		s.t.Errorf("%.200v: %d %s, want %d with %q", c, got, body, code, phrase)
	}
}

func TestEachActionBecomesItsRequest(t *testing.T) {
	t.Parallel()
	s := steer(t)
	for text, want := range map[string]control.Request{
		`switchover `:                            control.Switchover{},
		`switchover {"to": "b", "force": true}`:  control.Switchover{To: "b", Force: true},
		`maintenance {"node": "a", "on": true}`:  control.Maintenance{Node: "a", On: true},
		`maintenance {"node": "a", "on": false}`: control.Maintenance{Node: "a"},
		`state {"state": "stopped"}`:             control.SetState{State: record.Stopped},
		"pause \ufeff{}\r\n":                     control.Pause{},
		`resume {"timeout": "0s"}`:               control.Resume{},
		`fence {"node": "a", "confirm": true}`:   control.Fence{Node: "a", Confirm: true},
		`fence {"node": "a"}`:                    control.Fence{Node: "a"},
	} {
		name, body, _ := strings.Cut(text, " ")
		s.want(call{path: servicesPath + "db/" + name, body: body, from: "127.0.0.7", headers: []string{"X-Forwarded-For", "192.0.2.9"}}, 200, `{"result":"done"}`)
		if len(s.changes) != 1 {
			t.Fatalf("%s made %d requests", text, len(s.changes))
		}
		if got := <-s.changes; got.Request != want || got.From != "127.0.0.7" || (got.Timeout != nil) != (name == "resume") {
			t.Errorf("%s became %+v", text, got)
		}
	}
}

func TestBadChangesReachNobody(t *testing.T) {
	t.Parallel()
	s := steer(t)
	at := func(name, body string) call { return call{path: servicesPath + "db/" + name, body: body} }
	with := func(headers ...string) call { return call{headers: headers} }
	for _, c := range []struct {
		call
		code   int
		phrase string
	}{
		{with("Authorization", ""), 401, "Bearer TOKEN"},
		{with("Authorization", "Basic "+goodToken), 401, "Bearer TOKEN"},
		{with(bearer("")...), 401, "Bearer TOKEN"},
		{with(bearer(goodToken[1:])...), 401, "wrong"},
		{with(bearer(goodToken + "0")...), 401, "wrong"},
		{call{path: pausePath + "?token=" + goodToken, headers: bearer("")}, 401, "header"},
		{call{path: pausePath + "?token=" + goodToken}, 400, "nothing in its URL"},
		{call{path: servicesPath + "dns/pause"}, 405, "http.token_file"},
		{call{method: "GET"}, 405, "POST"},
		{call{method: "OPTIONS", headers: []string{"Origin", "https://other.example"}}, 405, "POST"},
		{call{path: servicesPath + "web/pause"}, 404, "db, dns"},
		{call{path: "/api/v2/pause"}, 404, "NAME/ACTION"},
		{at("remove", ""), 404, "switchover, maintenance"},
		{with("Origin", "https://other.example"), 403, "another site"},
		{with("Origin", "null"), 403, "another site"},
		{with("Sec-Fetch-Site", "same-site"), 403, "another site"},
		{with("Host", "other.example", "Origin", "http://other.example", "Sec-Fetch-Site", "same-origin"), 403, "Host header"},
		{at("pause", strings.Repeat(" ", maxBodyBytes+1)), 413, "4 KiB"},
		{at("pause", `{} {}`), 400, "one JSON object"},
		{at("pause", `{`), 400, "one JSON object"},
		{at("pause", `null`), 400, "one JSON object"},
		{at("pause", `{"timeout": 5}`), 400, "must be a string"},
		{at("pause", `{"timeout": "-1s"}`), 400, "duration"},
		{at("switchover", `to=b`), 400, "one JSON object"},
		{at("switchover", `{"node": "b"}`), 400, "to, force, timeout"},
		{at("switchover", `{"to": ""}`), 400, "must name a node"},
		{at("switchover", `{"to": null}`), 400, "must be a string"},
		{at("switchover", `{"to": "b", "to": "c"}`), 400, "twice"},
		{at("switchover", `{"to": "b\nc"}`), 400, "not a usable name"},
		{at("maintenance", `{"node": "a"}`), 400, "is missing"},
		{at("maintenance", `{"node": "a", "on": "false"}`), 400, "true or false"},
		{at("state", `{"state": "error"}`), 400, "started, stopped"},
		{at("fence", `{"confirm": true}`), 400, "must name a node"},
	} {
		s.want(c.call, c.code, c.phrase)
	}
	if len(s.changes) > 0 || strings.Contains(s.logged(), goodToken[1:]) {
		t.Errorf("%d reached the group, and the log is: %s", len(s.changes), s.logged())
	}
	s.want(with("Host", "localhost:8008", "Origin", "http://localhost:8008", "Authorization", "bearer "+goodToken), 200, "done")
	want(t, serve(t, map[string]*fakeService{"db": s.fakeService}), "POST "+servicesPath+"web/pause", 405, "http.token_file")
}

func TestTokenIsReadAgain(t *testing.T) {
	t.Parallel()
	s := steer(t)
	s.want(call{}, 200, "")
	s.setToken("\ufeffanother-token-of-some-length\r\n")
	s.want(call{}, 401, "")
	s.want(call{headers: bearer("another-token-of-some-length")}, 200, "")
	for _, text := range []string{"", " \n", goodToken + "\nsecond\n", strings.Repeat("x", config.MaxTokenBytes+1)} {
		s.setToken(text)
		s.want(call{}, 405, "cannot be used")
	}
	must(t, os.Remove(s.http.TokenFile))
	s.want(call{}, 405, "cannot be used")
	s.setToken(goodToken)
	s.want(call{}, 200, "")
	if log := s.logged(); strings.Count(log, "until http.token_file is mended") != 1 || strings.Contains(log, goodToken) {
		t.Errorf("the log is: %s", log)
	}
}

func TestWrongTokensLockNobodyOut(t *testing.T) {
	t.Parallel()
	s := steer(t)
	stranger := sourceOf(netip.MustParseAddr("127.0.0.9"))
	s.want(call{from: "127.0.0.9", headers: bearer("wrong")}, 401, "")
	s.server.attempts.take(stranger, time.Now().Add(time.Hour)) // as deep in debt as can be, for the whole test
	s.want(call{from: "127.0.0.9", headers: bearer("wrong")}, 429, "too many")
	s.want(call{from: "127.0.0.9", method: "GET", path: "/active?service=db"}, 200, "active")
	s.want(call{from: "127.0.0.9"}, 200, "")

	s.setToken("short")
	s.want(call{from: "127.0.0.9", headers: bearer("short")}, 429, "") // or the limit would hold no guess back
	for range 2 * freeAttempts {
		s.want(call{headers: bearer("short")}, 200, "")
	}
	s.want(call{headers: bearer("wrong")}, 401, "")
	if n := strings.Count(s.logged(), "wrong token"); n != 1 {
		t.Errorf("%d lines about wrong tokens, want 1", n)
	}
}

func TestAttemptsArePaced(t *testing.T) {
	var a attempts
	now, judged := time.Now(), 0
	for step := range 6000 { // a minute
		if _, ok := a.take(sourceOf(netip.AddrFrom16([16]byte{0: 0xfd, 15: byte(step)})), now.Add(time.Duration(step)*10*time.Millisecond)); ok {
			judged++
		}
	}
	if most := freeAttempts + int((time.Minute+longestTurn)/attemptPace); judged > most || judged < most-2 {
		t.Errorf("%d attempts of one /64 were judged in a minute, want about %d", judged, most)
	}
	for i := range 3 * maxSources {
		a.take(sourceOf(netip.AddrFrom4([4]byte{127, 1, byte(i >> 8), byte(i)})), now)
	}
	if wait, ok := a.take(sourceOf(netip.MustParseAddr("127.0.0.1")), now.Add(time.Hour)); len(a.paidOff) > maxSources+1 || wait > 0 || !ok {
		t.Errorf("%d sources are kept, and a later one waits %v, %v", len(a.paidOff), wait, ok)
	}
}

func TestChangeOutlivesItsClientButNotTheServer(t *testing.T) {
	t.Parallel()
	contexts := make(chan context.Context, maxChanges)
	s := steer(t, func(s *steered) {
		s.outcome = func(ctx context.Context) (control.Result, error) {
			contexts <- ctx
			<-ctx.Done()
			return control.Result{}, ctx.Err()
		}
	})
	var clients sync.WaitGroup
	ctx, leave := context.WithCancel(t.Context())
	for range maxChanges {
		clients.Go(func() { s.send(ctx, call{}) })
		<-s.changes
	}
	leave()
	clients.Wait()
	s.want(call{}, 429, "under way")
	first := <-contexts
	if first.Err() != nil {
		t.Error("the change ended with its client")
	}
	if s.server.Close(); first.Err() == nil {
		t.Error("the change outlived the server")
	}
}

func TestCertificateIsReadAgain(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	ca, _, err := certs.Open(dir, "db")
	must(t, err)
	for _, node := range []string{"old", "new"} {
		_, _, err := ca.Issue(node, node+".example", config.TLS{CA: "ca", Cert: "cert", Key: "key"})
		must(t, err)
	}
	s := steer(t, func(s *steered) {
		s.http.TLS = config.KeyPair{Cert: filepath.Join(dir, "old/cert"), Key: filepath.Join(dir, "old/key")}
	})
	text, err := os.ReadFile(filepath.Join(dir, certs.CACert))
	must(t, err)
	roots, err := config.Authorities(text)
	must(t, err)
	as := func(name string, headers ...string) call {
		return call{tls: &tls.Config{RootCAs: roots, ServerName: name}, headers: headers}
	}
	s.want(as("old.example", "Host", "old.example", "Origin", "https://old.example"), 200, "done")
	s.want(as("old.example", "Host", "other.example", "Origin", "https://other.example"), 403, "a name that http.tls.cert lacks")
	s.want(call{method: "GET", path: "/active?service=db"}, 200, "active")

	must(t, os.Rename(filepath.Join(dir, "new/cert"), s.http.TLS.Cert))
	s.want(as("old.example"), 200, "") // the key is still the old one
	s.want(as("old.example"), 200, "")
	must(t, os.Rename(filepath.Join(dir, "new/key"), s.http.TLS.Key))
	s.want(as("new.example"), 200, "")
	if n := strings.Count(s.logged(), "the last good one stays"); n != 1 {
		t.Errorf("%d warnings, want 1: %s", n, s.logged())
	}
}
