//go:build system

// Package page tests the web page in Chromium, against real batons. Set SCREENSHOTS to a folder to keep pictures of it.
package page

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	cdppage "github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"baton/tests/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

const (
	port           = ":8008"
	desktop, phone = 1100, 375
)

// patient timings keep Chromium, which takes both cores, from looking like a failure.
func patient(more harness.Settings) harness.Settings {
	more["http.listen"], more["failover_timeout"], more["lease_ttl"], more["health.deadman"] = port, "4s", "5s", "5s"
	return more
}

func program(t *testing.T, name string) string {
	path, err := exec.LookPath(name)
	if err != nil {
		harness.Unavailable(t, err)
	}
	return path
}

// browser is one tab of a Chromium on a lab host of its own.
type browser struct {
	t   *testing.T
	g   *harness.Group
	ctx context.Context
}

// overPipes is the allocator of a Chromium that is running already.
type overPipes struct{ *chromedp.PipeConn }

func (p overPipes) Allocate(ctx context.Context, opts ...chromedp.BrowserOption) (*chromedp.Browser, error) {
	return chromedp.NewBrowserTransport(ctx, p.PipeConn, opts...)
}

func (overPipes) Wait() {}

func startBrowser(t *testing.T, g *harness.Group) *browser {
	theirIn, in, err := os.Pipe()
	g.Must(err)
	out, theirOut, err := os.Pipe()
	g.Must(err)
	// Chromium's sandbox does not start as root, which a test is in its user namespace.
	cmd := exec.Command(program(t, "chromium"), "--headless", "--no-sandbox", "--no-zygote", "--disable-gpu", "--disable-background-networking",
		"--no-proxy-server", "--no-first-run", "--hide-scrollbars", "--ignore-certificate-errors", "--remote-debugging-pipe",
		"--disable-site-isolation-trials", // so that frames lists another site's too
		"--user-data-dir="+filepath.Join(g.Dir, "chromium"), "about:blank")
	cmd.Env, cmd.ExtraFiles = append(os.Environ(), "HOME="+g.Dir, "TMPDIR="+g.Dir), []*os.File{theirIn, theirOut}
	g.Background(g.AddHost("browser"), cmd, filepath.Join(g.Dir, "chromium.log"))
	g.Must(theirIn.Close(), theirOut.Close())

	ctx, stop := context.WithTimeout(t.Context(), 8*time.Minute)
	t.Cleanup(stop)
	ctx, _ = chromedp.NewAllocatorContext(ctx, overPipes{chromedp.NewPipeConn(out, in)})
	ctx, _ = chromedp.NewContext(ctx, chromedp.WithErrorf(func(string, ...any) {}))
	b := &browser{t, g, ctx}
	b.do(chromedp.EmulateViewport(desktop, 700))
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	b.g.Must(chromedp.Do(b.ctx, steps...))
}

func address(n *harness.Node) string { return n.Host.IP4.String() + port }

func (b *browser) open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

func eval[T bool | string | int](b *browser, format string, args ...any) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...), chromedp.EvalAwaitPromise))
	b.g.Must(err)
	return value
}

// text returns what a person sees in an element.
func (b *browser) text(selector string) string {
	return eval[string](b, `document.querySelector(%q)?.innerText ?? ""`, selector)
}

func (b *browser) waitText(selector string, phrases ...string) {
	b.t.Helper()
	for _, phrase := range phrases {
		b.g.Wait(selector+" to show "+phrase, func() bool { return strings.Contains(b.text(selector), phrase) })
	}
}

func (b *browser) waitFor(selector string) {
	b.t.Helper()
	b.g.Wait("the page to have "+selector, func() bool { return eval[bool](b, `!!document.querySelector(%q)`, selector) })
}

func labelled(label string) string { return fmt.Sprintf(`[aria-label=%q]`, label) }

// click uses the mouse. Rows move while the group settles, so it aims until the pointer is on its target.
func (b *browser) click(selector string) {
	b.t.Helper()
	b.waitFor(selector)
	eval[bool](b, `window.hit = false; addEventListener("click", function aim(e) {
		if (!e.target.closest(%q)) return e.stopPropagation(), e.preventDefault();
		window.hit = true; removeEventListener("click", aim, true);
	}, true), true`, selector)
	b.g.Wait("a click on "+selector, func() bool {
		b.do(chromedp.Click(chromedp.CSS(selector)))
		return eval[bool](b, "window.hit")
	})
}

func (b *browser) press(keys ...string) {
	b.t.Helper()
	b.do(chromedp.KeyEvent(strings.Join(keys, "")))
}

func (b *browser) focusIs(selector string) bool {
	return eval[bool](b, `document.activeElement.matches(%q)`, selector)
}

func (b *browser) tabTo(selector string) {
	b.t.Helper()
	b.waitFor(selector)
	for range 100 {
		if b.focusIs(selector) {
			return
		}
		b.press(kb.Tab)
	}
	b.t.Fatalf("the Tab key does not reach %s", selector)
}

// frames returns what the page's frames have loaded.
func (b *browser) frames() (urls []string) {
	tree, err := chromedp.Call(b.ctx, cdppage.GetFrameTree, cdp.Empty{})
	b.g.Must(err)
	for _, child := range tree.FrameTree.ChildFrames {
		urls = append(urls, child.Frame.URL)
	}
	return urls
}

// look checks that nothing sticks out of the page, on a phone and on a desktop.
func (b *browser) look(name string) {
	b.t.Helper()
	for _, screen := range []struct {
		width  int64
		scheme string
	}{{phone, "dark"}, {desktop, "light"}} {
		b.do(chromedp.EmulateViewport(screen.width, 700))
		_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
			Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: screen.scheme}},
		})
		b.g.Must(err)
		if wide := eval[string](b, `[...document.querySelectorAll("body *")].filter((e) => e.checkVisibility() &&
			e.getBoundingClientRect().right > (e.closest(".card")?.getBoundingClientRect().right ?? innerWidth) + 1).at(-1)?.outerHTML ?? ""`); wide != "" {
			b.t.Errorf("%s: at %d pixels, this sticks out: %.300s", name, screen.width, wide)
		}
		if dir := os.Getenv("SCREENSHOTS"); dir != "" {
			picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
			b.g.Must(err, os.WriteFile(filepath.Join(dir, fmt.Sprintf("%s-%d.png", name, screen.width)), picture, 0o600))
		}
	}
}
