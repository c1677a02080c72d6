package tests

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/status"
	"baton/tests/harness"
)

const httpToken = "6f1c0a52d97e43b8a1f05c3e7b2d9846"

// writeHTTPSecrets writes token, web/cert and web/key in the group's folder, and returns the CA.
func writeHTTPSecrets(g *harness.Group) *x509.CertPool {
	var ips []net.IP
	for _, n := range g.Nodes {
		ips = append(ips, n.Host.IP4.AsSlice())
	}
	for _, floating := range g.Addresses {
		ips = append(ips, floating.AsSlice())
	}
	ca, roots := issueCertificate(g, nil, "CA"), x509.NewCertPool()
	mountCertificate(g, filepath.Join(g.Dir, "web"), ca, issueCertificate(g, ca, "baton", ips...))
	g.Must(os.WriteFile(filepath.Join(g.Dir, "token"), []byte(httpToken+"\n"), 0o600))
	roots.AddCert(ca.Leaf)
	return roots
}

func withToken(g *harness.Group) harness.Settings {
	return harness.Settings{
		"http.listen": httpPort, "http.token_file": filepath.Join(g.Dir, "token"),
		"http.tls.cert": filepath.Join(g.Dir, "web/cert"), "http.tls.key": filepath.Join(g.Dir, "web/key"),
	}
}

// apiClient posts from the operator's host.
type apiClient struct {
	t     *testing.T
	g     *harness.Group
	roots *x509.CertPool
}

func actionURL(host, service, action string) string {
	return "https://" + host + httpPort + "/api/v1/services/" + service + "/" + action
}

// post returns the result or the error. Without an answer the code is 0.
func (c apiClient) post(url, body string) (code int, text string) {
	request, err := http.NewRequestWithContext(c.g.Context(), http.MethodPost, url, strings.NewReader(body))
	c.g.Must(err)
	request.Header.Set("Authorization", "Bearer "+httpToken)
	transport := http.Transport{DialContext: c.g.Operator.Dial, TLSClientConfig: &tls.Config{RootCAs: c.roots}, DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	var answer struct{ Result, Error string }
	all, err := io.ReadAll(response.Body)
	c.g.Must(err, json.Unmarshal(all, &answer))
	return response.StatusCode, answer.Result + answer.Error
}

func (c apiClient) want(url, body string, code int, phrase string) string {
	c.t.Helper()
	got, text := c.post(url, body)
	if got != code || !strings.Contains(text, phrase) {
		c.t.Fatalf("%s %s: %d %q, want %d with %q", url, body, got, text, code, phrase)
	}
	return text
}

func TestChangesOverHTTP(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: harness.RoomyTimings()})
	a, b := g.Node("a"), g.Node("b")
	api := apiClient{t, g, writeHTTPSecrets(g)}
	g.Set(withToken(g))
	g.StartWithActive(a)
	on := func(action string) string { return actionURL(b.Host.IP4.String(), harness.Service, action) }

	waitRoute(g, a, "/active", 200) // balancers need no TLS
	if r := a.Run("ping", "--active"); r.Code != 0 {
		t.Error(r)
	}
	api.want(strings.Replace(on("pause"), "https", "http", 1), "", 403, "need TLS")
	api.want(on("fence"), `{"node": "a"}`, 409, "--confirm")
	api.want(on("switchover"), `{"to": "z"}`, 409, "the nodes are: a, b")
	api.want(on("pause"), "", 200, "a keeps the role")
	refusal := api.want(on("switchover"), `{"to": "b"}`, 409, "paused")
	if r := g.Run("switchover", "--to", "b"); !strings.Contains(r.Stderr, refusal) {
		t.Errorf("HTTP says %q, and the command %v", refusal, r)
	}
	api.want(on("resume"), "{}", 200, "resumed")
	g.WaitSteady()

	// The move takes this client's connection with it, and must go on all the same.
	api.post(actionURL(g.Addresses[0].String(), harness.Service, "switchover"), `{"to": "b"}`)
	g.WaitActive(b)
	g.WaitSteady()
	api.want(on("maintenance"), `{"node": "b", "on": true}`, 200, "a is active")
	api.want(on("state"), `{"state": "stopped"}`, 200, "Nobody is active")
	api.want(on("state"), `{"state": "started", "timeout": "0s"}`, 202, "not waiting")
	g.WaitActive(a)
	g.MustRun("pause")
	a.PowerOff()
	api.want(on("fence"), `{"node": "a", "confirm": true}`, 200, "recorded as stopped")

	from := "over HTTP from " + g.Operator.IP4.String()
	var history []status.Term
	g.Must(json.Unmarshal([]byte(g.MustRun("history", "--json")), &history))
	var changes []string
	for _, term := range history {
		for _, r := range term.Requests {
			changes = append(changes, r.What+" via "+r.Via)
		}
	}
	want := []string{"pause via b", "resume via b", "switchover --to b via a", "maintenance b on via b", "set stopped via b", "set started via b", "fence a --confirm via b"}
	if !slices.Equal(changes, want) {
		t.Errorf("the history has %q, want %q", changes, want)
	}
	if text := g.MustRun("history"); strings.Count(text, from) != len(want)+2 { // the move and the fence also say so as the end of a term
		t.Errorf("the history should say %q of each change:\n%s", from, text)
	}
	if log := a.Log() + b.Log(); strings.Contains(log, httpToken) || !strings.Contains(log, "a change came over HTTP") {
		t.Error("the logs should have the changes, and not the token")
	}
}

func TestChangesOverHTTPInAFolder(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a, api := nodes[0], apiClient{t, g, writeHTTPSecrets(g)}
	on := func(service string) string { return actionURL(a.Host.IP4.String(), service, "state") }
	other := withToken(g)
	other["http.token_file"] = a.Path("token")
	g.Must(os.WriteFile(a.Path("token"), []byte("short"), 0o644))
	a.put("cache.yaml", "cache", withHTTP())
	a.put("db.yaml", "db", withToken(g))
	a.put("dns.yaml", "dns", other)
	if r := a.baton("check"); r.Code != 0 || !strings.Contains(r.Stderr, "can be guessed") || !strings.Contains(r.Stderr, "chmod o=") {
		t.Errorf("check should warn of the short and open token: %v", r)
	}
	a.start()
	a.waitServing("cache@a/1", "db@a/1", "dns@a/1")

	const stop = `{"state": "stopped"}`
	api.want(on("cache"), stop, 405, "http.token_file")
	api.want(on("dns"), stop, 401, "wrong")
	api.want(on("db"), stop, 200, "stopped")
	a.waitServing("cache@a/1", "dns@a/1")
	a.put("dns.yaml", "dns", withToken(g))
	a.reload()
	api.want(on("dns"), stop, 200, "stopped")
	a.waitServing("cache@a/1")

	g.Must(os.Truncate(filepath.Join(g.Dir, "token"), 0))
	if r := a.baton("check"); r.Code != 2 || !strings.Contains(r.Stderr, "http.token_file: the file is empty") {
		t.Errorf("check should refuse an empty token: %v", r)
	}
}

func TestHTTPSecretsOnAHungFileSystem(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.RoomyTimings()})
	a, api := g.Node("a"), apiClient{t, g, writeHTTPSecrets(g)}
	secrets, err := filepath.EvalSymlinks(filepath.Join(g.Dir, "web"))
	g.Must(err, os.Rename(filepath.Join(g.Dir, "token"), filepath.Join(secrets, "token")))
	a.Set(withToken(g))
	a.Set(harness.Settings{"http.token_file": filepath.Join(secrets, "token")})
	g.StartWithActive(a)
	resume := actionURL(a.Host.IP4.String(), harness.Service, "resume")
	api.want(resume, "", 200, "")

	release := g.Hang(secrets)
	api.want(resume, "", 405, "cannot be used") // over TLS, with the last good certificate
	waitRoute(g, a, "/active", 200)
	release()
	g.Wait("changes to work again", func() bool { code, _ := api.post(resume, ""); return code == 200 })
}
