//go:build system

package tests

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"baton/tests/harness"
)

func systemProgram(t *testing.T, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		harness.Unavailable(t, err)
	}
	return path
}

func monitoringDoc(t *testing.T) string {
	doc, err := os.ReadFile("../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	return string(doc)
}

func TestSystemHaproxyFollowsAFailover(t *testing.T) {
	t.Parallel()
	haproxy := systemProgram(t, "haproxy")
	g := harness.New(t, harness.Options{HooksOnly: true, Settings: withHTTP(), DefaultTimings: true})
	_, snippet, _ := strings.Cut(monitoringDoc(t), "```haproxy\n")
	snippet, _, _ = strings.Cut(snippet, "```")
	var addresses []string
	for i, n := range g.Nodes {
		addresses = append(addresses, fmt.Sprintf("192.0.2.1%d", i+1), n.Host.IP4.String())
		listener, err := n.Host.Listen(":5432")
		g.Must(err)
		service := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, n.Name) })}
		go func() { _ = service.Serve(listener) }()
		defer service.Close()
	}
	file := filepath.Join(g.Dir, "haproxy.cfg")
	g.Must(os.WriteFile(file, []byte(strings.NewReplacer(addresses...).Replace(snippet)), 0o600))
	old := g.WaitSteady()
	g.Background(g.Operator, exec.Command(haproxy, "-db", "-n", "100", "-f", file), filepath.Join(g.Dir, "haproxy.log"))

	// haproxy takes its servers in turn, so a run of answers shows that it counts no other as up.
	waitOnly := func(n *harness.Node) {
		g.Wait("haproxy to send everything to "+n.Name, func() bool {
			for range 2 * len(g.Nodes) {
				if _, body := httpGet(g, "http://"+g.Operator.IP4.String()+":5432/"); body != n.Name {
					return false
				}
			}
			return true
		})
	}
	waitOnly(old)
	old.SetFit(false) // its service and its baton go on answering, so only the 503 can move the traffic
	next := g.WaitSuccessor(old)
	waitOnly(next)
	next.PowerOff()
	waitOnly(g.WaitSuccessor(next))
}

func TestSystemPromtool(t *testing.T) {
	t.Parallel()
	promtool := func(input string, args ...string) {
		cmd := exec.CommandContext(t.Context(), systemProgram(t, "promtool"), args...)
		cmd.Dir, cmd.Stdin = "../packaging/prometheus", strings.NewReader(input)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("promtool %v: %v\n%s", args, err, out)
		}
	}
	promtool("", "check", "rules", "alerts.yaml")
	promtool("", "test", "rules", "alerts_test.yaml")

	settings := withHTTP()
	settings["stack"] = []harness.Settings{{"start": "true", "stop": "true"}}
	g := harness.New(t, harness.Options{Nodes: 2, Settings: settings, DefaultTimings: true})
	metrics := waitRoute(g, g.WaitSteady(), "/metrics", 200, "baton_hook_duration_seconds")
	promtool(metrics, "check", "metrics")

	rules, err := os.ReadFile("../packaging/prometheus/alerts.yaml")
	g.Must(err)
	doc := monitoringDoc(t)
	for _, name := range regexp.MustCompile(`baton_\w+`).FindAllString(string(rules)+doc, -1) {
		if !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("the rules or the docs name %s, which is not served", name)
		}
	}
	for _, match := range regexp.MustCompile(`(?:# TYPE|alert:) (\w+)`).FindAllStringSubmatch(metrics+string(rules), -1) {
		if !strings.Contains(doc, "`"+match[1]) {
			t.Errorf("the docs leave out %s", match[1])
		}
	}
}
