//go:build system

package tests

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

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

// Set SCREENSHOTS to a folder to keep pictures of the page.
func TestSystemPageInChromium(t *testing.T) {
	t.Parallel()
	chromium := systemProgram(t, "chromium")
	// Chromium's start takes both cores, which must not look like a failure, here or to the tests beside this one.
	g := harness.New(t, harness.Options{Settings: withHTTP(), Manual: true, DefaultTimings: true})
	a, b, c := g.Node("a"), g.Node("b"), g.Node("c")
	page := startBrowser(t, g, chromium)
	b.Set(harness.Settings{"priority": 1})
	c.SetFitness(false, true)
	g.StartWithActive(a)
	waitRoute(g, c, "/", 200)
	page.call("Page.navigate", fmt.Sprintf(`{"url":%q}`, nodeURL(c, "/")))
	page.waitText("body", "a is active", "as seen by c", "live", "holds no term")
	page.eval("window.neverReloaded = true")
	before := page.text(".part-clocks")
	g.Wait("the countdowns to move", func() bool { return page.text(".part-clocks") != before })

	const markup = `<img src=x onerror="window.ran=1"><b id=planted>disk full</b>`
	b.SetHook(harness.BecomeActive, "echo "+harness.Quote(markup)+"; exit 3")
	a.Stop()
	page.waitText("body", "nobody is serving", markup)
	if page.eval(`!window.ran && !document.querySelector("img, #planted")`) != "true" {
		t.Error("a hook's output became markup")
	}
	page.screenshot("blocked-phone-dark", 390, "dark")

	b.SetHook(harness.BecomeActive, "")
	a.Start()
	active := g.WaitActive()
	page.waitText("body", active.Name+" is active")
	page.waitText(".part-terms", "released", "never served", "running")
	g.Wait("the timeline to have every term", func() bool {
		return page.eval(`document.querySelectorAll(".part-terms tbody tr").length`) == fmt.Sprint(g.Status().Term)
	})
	page.screenshot("serving-light", 1100, "light")

	c.Cut()
	page.waitText("body", "Lost contact")
	page.screenshot("lost-dark", 1100, "dark")
	c.Heal()
	page.waitText("#live", "live")
	if page.eval("window.neverReloaded") != "true" {
		t.Error("the page was reloaded")
	}
}

// browser drives one tab over Chromium's debugging pipe: JSON messages that end in NUL.
type browser struct {
	t       *testing.T
	g       *harness.Group
	in, out *os.File
	replies *bufio.Reader
	session string
	calls   int
}

type browserReply struct {
	TargetID, SessionID string
	Result              struct{ Value json.RawMessage }
	Data                []byte
}

func startBrowser(t *testing.T, g *harness.Group, chromium string) *browser {
	theirIn, in, err := os.Pipe()
	g.Must(err)
	out, theirOut, err := os.Pipe()
	g.Must(err)
	t.Cleanup(func() { in.Close(); out.Close() })
	// Chromium's sandbox does not start as root, which a test is in its user namespace.
	cmd := exec.Command(chromium, "--headless", "--no-sandbox", "--no-zygote", "--disable-gpu", "--disable-background-networking",
		"--no-proxy-server", "--no-first-run", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir="+filepath.Join(g.Dir, "chromium"), "about:blank")
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "HOME="+g.Dir, "TMPDIR="+g.Dir), []*os.File{theirIn, theirOut}
	g.Background(g.AddHost("browser"), cmd, filepath.Join(g.Dir, "chromium.log"))
	g.Must(theirIn.Close(), theirOut.Close())
	b := &browser{t: t, g: g, in: in, out: out, replies: bufio.NewReader(out)}
	target := b.call("Target.createTarget", `{"url":"about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId":%q,"flatten":true}`, target)).SessionID
	return b
}

func (b *browser) call(method, params string) browserReply {
	b.t.Helper()
	b.calls++
	request := fmt.Sprintf(`{"id":%d,"method":%q,"params":%s`, b.calls, method, params)
	if b.session != "" {
		request += fmt.Sprintf(`,"sessionId":%q`, b.session)
	}
	_, err := io.WriteString(b.in, request+"}\x00")
	b.g.Must(err, b.out.SetReadDeadline(time.Now().Add(2*time.Minute)))
	for {
		text, err := b.replies.ReadBytes(0)
		b.g.Must(err)
		var message struct {
			ID     int
			Result browserReply
			Error  json.RawMessage
		}
		b.g.Must(json.Unmarshal(text[:len(text)-1], &message))
		if message.Error != nil {
			b.t.Fatalf("%s: %s", method, message.Error)
		}
		if message.ID == b.calls {
			return message.Result
		}
	}
}

// eval returns an expression's value as JSON.
func (b *browser) eval(expression string) string {
	return string(b.call("Runtime.evaluate", fmt.Sprintf(`{"expression":%q,"returnByValue":true}`, expression)).Result.Value)
}

// text returns what a person sees in an element.
func (b *browser) text(selector string) (text string) {
	b.g.Must(json.Unmarshal([]byte(b.eval(fmt.Sprintf(`document.querySelector(%q)?.innerText ?? ""`, selector))), &text))
	return text
}

func (b *browser) waitText(selector string, phrases ...string) {
	b.t.Helper()
	for _, phrase := range phrases {
		b.g.Wait("the page to show "+phrase, func() bool { return strings.Contains(b.text(selector), phrase) })
	}
}

// screenshot also checks that the page fits the width.
func (b *browser) screenshot(name string, width int, scheme string) {
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width":%d,"height":900,"deviceScaleFactor":1,"mobile":false}`, width))
	b.call("Emulation.setEmulatedMedia", fmt.Sprintf(`{"features":[{"name":"prefers-color-scheme","value":%q}]}`, scheme))
	if b.eval("document.documentElement.scrollWidth <= innerWidth") != "true" {
		b.t.Errorf("%s: the page is wider than %d pixels", name, width)
	}
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		b.g.Must(os.WriteFile(filepath.Join(dir, name+".png"), b.call("Page.captureScreenshot", `{"captureBeyondViewport":true}`).Data, 0o600))
	}
}
