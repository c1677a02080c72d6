//go:build system

package page

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"baton/tests/harness"
)

// get waits for a node's answer to a GET.
func get(g *harness.Group, n *harness.Node, path string) (body string) {
	client := http.Client{Timeout: g.Timeout, Transport: &http.Transport{DialContext: g.Operator.Dial, DisableKeepAlives: true}}
	g.Wait(n.Name+" to answer "+path, func() bool {
		response, err := client.Get("http://" + address(n) + path)
		if err != nil {
			return false
		}
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		body = string(text)
		return err == nil
	})
	return body
}

// paste returns what the clipboard holds.
func (b *browser) paste() string {
	eval[bool](b, `window.pad = document.body.appendChild(document.createElement("textarea")), pad.focus(), true`)
	b.do(chromedp.KeyEvent("v", chromedp.KeyModifiers(chromedp.ModifierCtrl)))
	return eval[string](b, "pad.remove(), pad.value")
}

func TestSystemPageWatches(t *testing.T) {
	stack := []harness.Settings{{"name": "disk", "start": "true", "stop": "true"}, {"name": "server", "start": "test ! -e broken || { echo no such unit; exit 3; }", "stop": "true"}}
	g := harness.New(t, harness.Options{Settings: patient(harness.Settings{"stack": stack}), Manual: true, DefaultTimings: true})
	a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
	c.ConfigFile = c.Path(`it's "my" $HOME; file.yaml`)
	c.Set(harness.Settings{"priority": -1})
	page := startBrowser(t, g)
	g.StartWithActive(a)
	page.open("http://" + address(c))
	page.waitText("summary", "a is active", g.Addresses[0].String())
	page.waitText(".part-margin", "b, c can take over", "etcd: 1 member")
	page.waitText(".part-problems", "Nothing is wrong")
	page.waitText(".part-nodes", "stopped by trigger_fence")
	page.waitText(".part-steps", "disk", "running", "stopped")
	page.waitText("header", "as seen by c", "live")
	eval[bool](page, "window.neverReloaded = true")
	before := page.text(".part-clocks")
	g.Wait("the countdowns to move", func() bool { return page.text(".part-clocks") != before })
	page.look("commands")

	if eval[bool](page, `!!document.querySelector("main .buttons")`) {
		t.Error("there are buttons without a token")
	}
	page.click(`[aria-label^="Copy baton maintenance c on"]`)
	shell := exec.Command("/bin/sh", "-c", page.paste())
	shell.Env = harness.Environ(t)
	if r := g.Exec(c.Host, shell); r.Code != 0 || !strings.Contains(r.Stdout, "c is in maintenance") {
		t.Fatalf("the copied command: %v", r)
	}

	const markup = `<img src=x onerror="window.ran=1"><b id=planted>disk full</b>`
	b.SetHook(harness.BecomeActive, "echo "+harness.Quote(markup)+"; exit 3")
	a.Stop()
	page.waitText("summary", "nobody is serving")
	page.waitText(".part-problems", markup, "a is down since", "its baton exited", "baton maintenance c off --service svc")
	if eval[bool](page, `!!(window.ran || document.querySelector("img, #planted"))`) {
		t.Error("a hook's output became markup")
	}
	page.look("blocked")

	b.Script("broken", "")
	page.waitText(".part-steps", "no such unit")
	page.look("failed-step")
	g.MustRun("maintenance", "c", "off")
	page.waitText("summary", "c is active")
	page.waitText(".part-terms", "stopped cleanly", "never served", "running")
	g.Wait("the timeline to have every term", func() bool {
		return eval[int](page, `document.querySelectorAll(".part-terms tbody tr").length`) == int(g.Status().Term)
	})

	g.MustRun("pause")
	c.Cut()
	page.waitText("body", "Lost contact")
	page.look("lost")
	c.Heal()
	page.waitText("#live", "live")
	g.StopEtcd()
	page.waitText(".part-margin", "nothing fails over without etcd")
	page.look("no-etcd")
	if !eval[bool](page, "window.neverReloaded") {
		t.Error("the page was reloaded")
	}
}

func TestSystemPageShowsAPool(t *testing.T) {
	g := harness.New(t, harness.Options{
		Nodes: 1, HooksOnly: true, NoHooks: true, NoHealthCheck: true, Manual: true, DefaultTimings: true,
		Settings: patient(harness.Settings{"capacity.memory": "16GiB", "resources.memory": "1GiB"}),
	})
	page, long := startBrowser(t, g), strings.Repeat("reporting", 7)
	g.AddNode(strings.Repeat("host", 15))
	for _, n := range g.Nodes {
		g.Must(os.Mkdir(n.Path("services"), 0o755))
		for _, name := range []string{"api", "cache", "db", "dns", "mail", "proxy", "queue", "wiki", long} {
			n.Set(harness.Settings{"service": name, "health.active": map[bool]string{true: "echo '<b id=planted>disk full</b>'; exit 1", false: "true"}[name == "mail"]})
			g.Must(os.Rename(n.ConfigFile, filepath.Join(n.Path("services"), name+".yaml")))
		}
		n.StartCommand(n.Command("run", "-c", n.Path("services")))
	}
	get(g, g.Nodes[0], "/")
	page.open("http://" + address(g.Nodes[0]))
	page.waitText("#pool", "8 of 9 serving", "<b id=planted>disk full", "of 16 GiB", long, g.Nodes[1].Name)
	if first := page.text("#pool tbody tr"); !strings.Contains(first, "mail") || !strings.Contains(first, "nobody") {
		t.Errorf("the first row is %q, and not the service that is out", first)
	}
	page.look("pool")
	page.click(`a[href$="` + long + `"]`)
	page.waitText("summary", long, "is active")
	page.waitText(".part-commands", "--service "+long, long+".yaml")
	page.look("pool-and-service")
}
