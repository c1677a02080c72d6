package tests

import (
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"strings"
	"testing"

	"baton/internal/config"
	"baton/internal/daemon/web"
	"baton/internal/status"
	"baton/tests/harness"
)

const httpPort = ":8008"

func withHTTP() harness.Settings { return harness.Settings{"http.listen": httpPort} }

// httpGet asks from the operator's host. Without an answer the code is 0.
func httpGet(g *harness.Group, url string) (code int, body string) {
	client := http.Client{Timeout: g.Timeout, Transport: &http.Transport{DialContext: g.Operator.Dial, DisableKeepAlives: true}}
	response, err := client.Get(url)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(text)
}

func nodeURL(n *harness.Node, path string) string {
	return "http://" + n.Host.IP4.String() + httpPort + path
}

// waitRoute waits for an answer with that code and all the phrases, and returns its body.
func waitRoute(g *harness.Group, n *harness.Node, path string, code int, phrases ...string) (body string) {
	g.Wait(n.Name+" to answer "+path+" with "+http.StatusText(code)+" "+strings.Join(phrases, ", "), func() bool {
		var got int
		got, body = httpGet(g, nodeURL(n, path))
		for _, phrase := range phrases {
			if !strings.Contains(body, phrase) {
				return false
			}
		}
		return got == code
	})
	return body
}

func TestHTTPFollowsTheRole(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Settings: withHTTP(), Manual: true})
	a, b := g.Node("a"), g.Node("b")
	g.StartWithActive(a)
	waitRoute(g, a, "/active", 200)
	waitRoute(g, a, "/standby", 503)
	waitRoute(g, b, "/active", 503)
	waitRoute(g, b, "/standby", 200)
	waitRoute(g, b, "/status", 200, `"active": "a"`, `"clustered": true`, `"deadline_seconds": null`)
	waitRoute(g, a, "/metrics", 200, `baton_active{service="svc"} 1`, `baton_witnesses{service="svc"} 1`, `baton_spare_nodes{service="svc"} 1`)

	g.MustRun("pause")
	waitRoute(g, a, "/status", 200, `"frozen": true`, `"deadline_seconds": null`)
	waitRoute(g, a, "/active", 200)
	g.MustRun("resume")
	g.WaitSteady()

	b.SetHook(harness.BecomeActive, "test -e tried || { touch tried; exit 3; }")
	a.SetFit(false)
	waitRoute(g, b, "/active", 200)
	if code, body := httpGet(g, nodeURL(a, "/active")); code != 503 {
		t.Errorf("the old active answers %d %q", code, body)
	}
	waitRoute(g, a, "/standby", 503, "health check")
	waitRoute(g, a, "/healthz", 200)
	waitRoute(g, b, "/metrics", 200, `baton_spare_nodes{service="svc"} 0`,
		`baton_hook_failures_total{hook="become_active",service="svc"} 1`, `baton_hook_runs_total{hook="become_active",service="svc"} 2`,
		`baton_hook_duration_seconds_count{hook="become_active",service="svc"} 2`, `baton_transitions_total{service="svc",to="active"} 1`)
}

func TestHTTPAndSocketAnswerWithoutEtcd(t *testing.T) {
	t.Parallel()
	settings := withHTTP()
	maps.Copy(settings, harness.RoomyTimings())
	g := harness.New(t, harness.Options{Nodes: 2, Settings: settings})
	active := g.WaitSteady()
	g.StopEtcd()
	waitRoute(g, active, "/metrics", 200, `baton_etcd_reachable{service="svc"} 0`)
	waitRoute(g, active, "/active", 200)

	var overHTTP status.Report
	g.Must(json.Unmarshal([]byte(waitRoute(g, active, "/status", 200)), &overHTTP))
	overSocket, err := web.AskLocal(g.Context(), config.Config{RunDir: active.RunDir, Service: harness.Service, Node: active.Name})
	g.Must(err)
	for _, r := range []status.Report{overHTTP, overSocket} {
		if r.Active != active.Name || len(r.Members) != 2 || r.Local.EtcdError == "" || *r.Local.Deadline <= 0 {
			t.Errorf("got %+v, %+v", r, r.Local)
		}
	}
}

func TestHTTPPortTaken(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Settings: withHTTP(), Manual: true})
	a := g.Node("a")
	other, err := a.Host.Listen(httpPort)
	g.Must(err)
	defer other.Close()
	a.Start()
	if code := a.WaitExit(); code == 0 || !strings.Contains(a.Log(), "http.listen: "+httpPort+" is already in use") {
		t.Errorf("exit %d, with the log %q", code, a.Log())
	}
	stored, err := g.EtcdClient().Get(g.Context(), harness.Key("term"))
	g.Must(err)
	if stored.Header.Revision != 1 || len(g.Hooks()) > 0 {
		t.Errorf("it touched something: etcd is at revision %d, and the hooks are %v", stored.Header.Revision, g.Hooks().Names())
	}
}
