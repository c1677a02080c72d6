//go:build system

package page

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
	"baton/tests/harness"
)

const token = "6f1c0a52d97e43b8a1f05c3e7b2d9846"

func giveToken(g *harness.Group) {
	dir := filepath.Join(g.Dir, "certs")
	ca, _, err := certs.Open(dir, harness.Service)
	g.Must(err)
	for _, n := range g.Nodes {
		_, _, err := ca.Issue(n.Name, n.Host.IP4.String(), config.TLS{CA: "ca", Cert: "cert", Key: "key"})
		g.Must(err, os.WriteFile(n.Path("token"), []byte(token), 0o600))
		n.Set(harness.Settings{"http.token_file": "token", "http.tls.cert": filepath.Join(dir, n.Name, "cert"), "http.tls.key": filepath.Join(dir, n.Name, "key")})
	}
}

// act presses a button with the mouse, reads the confirmation, confirms, and reads the outcome.
func (b *browser) act(label, effect, outcome string) {
	b.t.Helper()
	b.click(labelled(label))
	b.waitText("#effect", effect)
	b.click("#confirm")
	b.waitText("#outcome", outcome)
	b.click("#cancel")
}

func TestSystemPageSteers(t *testing.T) {
	g := harness.New(t, harness.Options{EtcdMembers: 3, Settings: patient(harness.Settings{}), Manual: true, DefaultTimings: true})
	a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
	giveToken(g)
	page := startBrowser(t, g)
	g.StartWithActive(a)
	page.open("http://" + address(c))
	page.waitText(".part-commands", "open this page with https")
	page.open(eval[string](page, `document.querySelector(".part-commands a").href`))
	page.waitText(".part-margin", "3 of 3 members")

	// By keyboard alone.
	page.tabTo(labelled("Move here: b"))
	page.press(kb.Enter)
	page.waitText("dialog", "Move svc to b?", "a stops serving, and then b takes over", g.Addresses[0].String())
	page.look("confirm")
	page.press("wrong", kb.Enter)
	page.waitText("#outcome", "the token is wrong")
	page.press(token, kb.Escape)
	if !page.focusIs(labelled("Move here: b")) || g.Status().Term != 1 {
		t.Fatal("Escape should change nothing, and put the focus back on the button")
	}
	page.press(kb.Enter, token, kb.Enter)
	page.waitText("#outcome", "Done: b is active")
	page.press(kb.Enter)
	g.WaitSteady()
	page.waitText(".part-terms", "over HTTP from")
	page.waitText(".part-problems", "Nothing is wrong")
	page.look("buttons")

	page.tabTo(labelled("Stop the service: svc"))
	page.press(kb.Enter)
	page.waitText("#effect", "b stops serving, and no node takes over")
	page.press(kb.Enter) // one too many
	page.tabTo(labelled("Pause failover: svc"))
	page.press(" ")
	page.tabTo("#confirm")
	page.press(kb.Enter)
	page.waitText("#outcome", "the group is paused")
	page.press(kb.Escape)
	page.waitFor(labelled("Resume failover: svc"))
	if s := g.Status(); !page.focusIs(labelled("Resume failover: svc")) || !s.Paused || s.State != "started" {
		t.Fatalf("the focus should outlast the change of its button, and the service be paused but not stopped: %v", s)
	}

	// By mouse.
	page.act("Maintenance: b", "b hands the role to another node", "refused, and nothing was changed")
	b.PowerOff()
	page.waitText("summary", "b has the role, but is down")
	page.click(labelled("Confirm it is off: b"))
	page.waitText("#effect", "This powers nothing off")
	page.click("#confirm")
	if said := page.text("#outcome"); said != "" {
		t.Fatalf("the fence went ahead with its box not ticked: %s", said)
	}
	page.look("fence")
	page.click("#vouch")
	page.click("#confirm")
	page.waitText("#outcome", "b is recorded as stopped")
	page.click("#cancel")
	page.act("Maintenance: a", "a takes no role", "a is in maintenance")
	page.act("Resume failover: svc", "runs hooks again", "resumed")
	g.WaitActive(c)
	follower := g.Etcd.Members[0]
	if follower == g.EtcdLeader() {
		follower = g.Etcd.Members[1]
	}
	g.Must(follower.Stop())
	page.waitText(".part-margin", "2 of 3 members")
	page.look("degraded")
	page.act("End maintenance: a", "a can take the role again", "out of maintenance")
	page.act("Stop the service: svc", "The service is down until", "the service is stopped")
	page.waitText("summary", "stopped on purpose")
	page.act("Start the service: svc", "One node becomes active", "is active")

	if kept := eval[string](page, `location.href + document.cookie + JSON.stringify([localStorage, sessionStorage]) + document.body.outerHTML +
		document.getElementById("token").value + performance.getEntries().map((e) => e.name)`); strings.Contains(kept, token) {
		t.Error("the browser keeps the token")
	}
	anotherSiteGetsNowhere(t, page, c)
	manualsExampleWorks(t, g, c)
}

func manualsExampleWorks(t *testing.T, g *harness.Group, n *harness.Node) {
	doc, err := os.ReadFile("../../docs/web.md")
	g.Must(err)
	_, script, _ := strings.Cut(string(doc), "```sh\n")
	script, _, _ = strings.Cut(script, "```")
	program(t, "curl")
	shell := exec.Command("/bin/sh", "-c", strings.NewReplacer("/etc/baton/token", n.Path("token"), "ca.pem", filepath.Join(g.Dir, "certs", certs.CACert),
		"192.0.2.11"+port, address(n), "/db/", "/"+harness.Service+"/", `"b"`, `"`+g.WaitActive().Name+`"`).Replace(script))
	shell.Env = harness.Environ(t)
	if r := g.Exec(g.Operator, shell); r.Code != 0 || !strings.Contains(r.Stdout, "is already active") {
		t.Errorf("the example of docs/web.md: %v", r)
	}
}

// anotherSiteGetsNowhere has a page on the operator's host frame the node's, and post to it with the right token.
func anotherSiteGetsNowhere(t *testing.T, page *browser, n *harness.Node) {
	g := page.g
	listener, err := g.Operator.Listen(port)
	g.Must(err)
	site := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `<!doctype html><iframe src="https://%s/"></iframe>`, address(n))
	})}
	go func() { _ = site.Serve(listener) }()
	defer site.Close()
	page.open("http://" + g.Operator.IP4.String() + port)
	for _, mode := range []string{"cors", "no-cors"} {
		eval[bool](page, `fetch("https://%s/api/v1/services/svc/pause", {method: "POST", mode: %q, headers: {Authorization: "Bearer %s"}}).then(() => true, () => false)`,
			address(n), mode, token)
	}
	if g.Status().Paused {
		t.Error("another site's page paused the group")
	}
	if frames := page.frames(); len(frames) != 1 || !strings.HasPrefix(frames[0], "chrome-error:") {
		t.Errorf("another site's frames hold %q, want only the browser's refusal", frames)
	}
}
