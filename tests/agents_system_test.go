//go:build system

package tests

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"baton/tests/harness"
)

// controller is a Redfish management controller for one host.
type controller struct {
	address    string
	asked, off atomic.Bool // asked to power off
}

func newController(t *testing.T, g *harness.Group, n *harness.Node) *controller {
	c, host := &controller{}, g.AddHost("bmc-"+n.Name)
	c.address = host.IP4.String()
	routes := http.NewServeMux()
	answer := func(path string, body func() string) {
		routes.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, body()) })
	}
	answer("/redfish/v1", func() string { return `{"Systems": {"@odata.id": "/redfish/v1/Systems"}}` })
	answer("/redfish/v1/Systems", func() string { return `{"Members": [{"@odata.id": "/redfish/v1/Systems/1"}]}` })
	answer("/redfish/v1/Systems/1", func() string {
		state := map[bool]string{false: "On", true: "Off"}[c.off.Load()]
		return `{"PowerState": "` + state + `", "Actions": {"#ComputerSystem.Reset": {"target": "/redfish/v1/Systems/1/Reset"}}}`
	})
	routes.HandleFunc("POST /redfish/v1/Systems/1/Reset", func(_ http.ResponseWriter, r *http.Request) {
		var reset struct{ ResetType string }
		if err := json.NewDecoder(r.Body).Decode(&reset); err != nil || reset.ResetType != "ForceOff" {
			t.Errorf("%s's controller was asked for %q (%v)", n, reset.ResetType, err)
		}
		c.asked.Store(true)
	})
	listener, err := host.Listen(":443")
	g.Must(err)
	server := &httptest.Server{Listener: listener, Config: &http.Server{
		ErrorLog: log.New(io.Discard, "", 0), // a client that distrusts the certificate is expected
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if user, password, _ := r.BasicAuth(); user != "admin" || password != agentPassword {
				http.Error(w, "{}", http.StatusUnauthorized)
				return
			}
			routes.ServeHTTP(w, r)
		}),
	}}
	server.StartTLS()
	t.Cleanup(server.Close)
	return c
}

func wantSaid(t *testing.T, r harness.Result, code int, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if r.Code != code || !strings.Contains(r.Stdout+r.Stderr, text) {
			t.Errorf("want exit status %d and %q from %s", code, text, r)
		}
	}
}

func TestSystemFenceRedfishPowersAHostOff(t *testing.T) {
	t.Parallel()
	needProgram(t, "fence_redfish")
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, DefaultTimings: true, Settings: harness.Settings{"hooks.trigger_fence": nil}})
	a, b := g.Node("a"), g.Node("b")
	ofA, ofB := newController(t, g, a), newController(t, g, b)
	password, logFile := filepath.Join(g.Dir, "password"), filepath.Join(g.Dir, "log-file")
	g.Must(os.WriteFile(password, []byte(agentPassword+"\n"), 0o600), os.WriteFile(logFile, []byte("/proc/"+agentPassword), 0o600))
	redfish := func(insecure bool) harness.Settings {
		return harness.Settings{
			"agent": "fence_redfish", "params": harness.Settings{"username": "admin", "ssl_insecure": insecure, "power_timeout": 60},
			"secrets": harness.Settings{"password": password},
			"nodes":   harness.Settings{"a": harness.Settings{"ip": ofA.address}, "b": harness.Settings{"ip": ofB.address}},
		}
	}
	// It cannot create its debug_file, and fails with that secret in its last words.
	echoing := harness.Settings{
		"agent": "fence_dummy", "secrets": harness.Settings{"debug_file": logFile},
		"nodes": harness.Settings{"a": harness.Settings{"status_file": "outlet-a"}},
	}

	// fence_redfish trusts any certificate if ssl_insecure is there at all.
	b.Set(harness.Settings{"fence.agents": []any{redfish(false)}})
	wantSaid(t, b.Run("check", "--online"), 2, "cannot ask about a", "CERTIFICATE_VERIFY_FAILED")
	b.Set(harness.Settings{"fence.agents": []any{redfish(true)}})
	wantSaid(t, b.Run("check", "--online"), 0, "fence_redfish: a is on", "fence_redfish: b is on")

	g.Set(harness.Settings{"fence.agents": []any{echoing, redfish(true)}})
	g.StartWithActive(a)
	if ofA.asked.Load() {
		t.Fatal("a was powered off before it failed")
	}
	a.Cut()
	g.Wait("a's controller to be asked", ofA.asked.Load)
	g.Stays(harness.FailoverTimeout, "b waits for the power to drop", func() bool { return len(g.Hooks().On(b).Of(harness.BecomeActive)) == 0 })
	a.PowerOff()
	ofA.off.Store(true)
	g.WaitActive(b)
	g.WaitLog(b, "Failed: Unable to create file ***")
	wantNoPassword(t, g, b)
	if ofB.asked.Load() {
		t.Error("b was powered off")
	}
}

func TestSystemFenceDummy(t *testing.T) {
	t.Parallel()
	needProgram(t, "fence_dummy")
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, DefaultTimings: true, Settings: harness.Settings{"hooks.trigger_fence": nil}})
	a, b := g.Node("a"), g.Node("b")
	outlets := harness.Settings{}
	for _, n := range g.Nodes {
		outlets[n.Name] = harness.Settings{"status_file": n.Path("outlet")}
	}
	g.Must(os.WriteFile(b.Path("outlet"), []byte("on"), 0o644))
	b.Set(harness.Settings{"fence.agents": []any{harness.Settings{"agent": "fence_dummy", "params": harness.Settings{"power_timout": 1}, "nodes": outlets}}})
	wantSaid(t, b.Run("check"), 2, "did you mean power_timeout?")

	g.Set(harness.Settings{"fence.agents": []any{harness.Settings{"agent": "fence_dummy", "nodes": outlets}}})
	wantSaid(t, b.Run("check", "--online"), 0, "fence_dummy: a is off")
	g.StartWithActive(a)
	wantSaid(t, b.Run("check", "--online"), 2, "the device says that a is off, but it is running")

	g.Must(os.WriteFile(a.Path("outlet"), []byte("on"), 0o644))
	a.PowerOff()
	g.WaitActive(b)
	if ofA, ofB := nodeFile(a, "outlet"), nodeFile(b, "outlet"); ofA != "off" || ofB != "on" {
		t.Errorf("b is active, with a's outlet %s and its own %s", ofA, ofB)
	}
}
