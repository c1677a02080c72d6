//go:build long || system

package tests

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/client"
	"baton/internal/status"
	"baton/tests/harness"
)

// appClient returns a client in this process, which reaches etcd by way of the operator's host.
func appClient(t *testing.T, g *harness.Group, node string) *client.Client {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	g.Must(err)
	t.Cleanup(func() { listener.Close() })
	etcd := strings.TrimPrefix(g.Etcd.Endpoints()[0], "http://")
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			go func() {
				defer near.Close()
				if far, err := g.Operator.Dial(t.Context(), "tcp", etcd); err == nil {
					go func() { _, _ = io.Copy(far, near); far.Close() }()
					_, _ = io.Copy(near, far)
				}
			}()
		}
	}()
	c, err := client.New(client.Config{Service: harness.Service, Node: node, Endpoints: []string{listener.Addr().String()}})
	g.Must(err)
	t.Cleanup(c.Close)
	return c
}

func wantFailure(t *testing.T, r harness.Result, code int, phrase string) {
	t.Helper()
	if r.Code != code || r.Stdout != "" || !strings.Contains(r.Stderr, phrase) {
		t.Errorf("want exit status %d and %q, got %s", code, phrase, r)
	}
}

func TestClientFollowsFailoversAndAnOutage(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Settings: harness.RoomyTimings()})
	first := g.WaitSteady()
	c := appClient(t, g, "app")
	g.Background(g.Operator, g.Command("leader", "--watch"), first.Path("watch"))
	var mu sync.Mutex
	var seen []client.Leader
	go func() {
		for l := range c.Watch(t.Context()) {
			mu.Lock()
			seen = append(seen, l)
			mu.Unlock()
		}
	}()
	expect := func(node string, term uint64, stale bool) {
		t.Helper()
		line := fmt.Sprintf("%s %d", node, term)
		if stale {
			line += " stale"
		}
		g.Wait("the package and the command to say "+line, func() bool {
			mu.Lock()
			defer mu.Unlock()
			is := func(l client.Leader) bool {
				return l.Node == strings.Trim(node, "-") && l.Term == term && (l.Stale != nil) == stale
			}
			l, err := c.Leader(t.Context())
			return err == nil && is(l) && len(seen) > 0 && is(seen[len(seen)-1]) && strings.HasSuffix(nodeFile(first, "watch"), line+"\n")
		})
	}
	expect(first.Name, g.Status().Term, false)
	first.PowerOff()
	second := g.WaitSuccessor(first)
	g.WaitSteady()
	term := g.Status().Term
	expect(second.Name, term, false)
	if got, want := g.MustRun("leader", "--json"), fmt.Sprintf(`{"node":%q,"term":%d,"stale":false}`+"\n", second, term); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	g.StopEtcd()
	expect(second.Name, term, true)
	g.StartEtcd()
	expect(second.Name, term, false)
	g.WaitSteady()
	g.MustRun("switchover")
	third := g.WaitSuccessor(second)
	term = g.Status().Term
	expect(third.Name, term, false)
	g.MustRun("set", "stopped")
	expect("-", term, false)
	mu.Lock()
	defer mu.Unlock()
	if !slices.IsSortedFunc(seen, func(a, b client.Leader) int { return int(a.Term) - int(b.Term) }) {
		t.Errorf("the term went back: %v", seen)
	}
}

func TestOnDemandWaitsOnlyAfterAnUncleanEnd(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Settings: harness.Settings{"takeover": "on_demand"}})
	first := g.WaitSteady()
	first.Stop()
	second := g.WaitSuccessor(first)
	g.WaitSteady()
	third := g.Others(first, second)[0]
	second.PowerOff()
	g.WaitStatus("the command to type", func(s harness.Status) bool { return strings.Contains(s.Blocked, "`baton leader --demand`") })
	g.Undisturbed(time.Second, func() { wantFailure(t, g.Run("leader"), 1, "waits for a client") })
	if got := g.MustRun("leader", "--demand"); got != third.Name+"\n" || len(g.Hooks().On(third).Of(harness.TriggerFence)) != 1 {
		t.Errorf("got %q after %v; want %s after one fence", got, g.Hooks().Names(), third)
	}
	term := g.Status().Term
	if l, err := appClient(t, g, "app").Demand(g.Context()); err != nil || l != (client.Leader{Node: third.Name, Term: term}) {
		t.Errorf("a demand on a live node returned %+v, %v", l, err)
	}
}

func TestEarlyDemandIsKeptAndShortensNoWait(t *testing.T) {
	t.Parallel()
	const wait = 3 * time.Second
	g := harness.New(t, harness.Options{
		Nodes: 2, TimingOnlyFencing: true, Settings: harness.Settings{"takeover": "on_demand", "fence.wait": wait.String()},
	})
	old := g.WaitSteady()
	next, c := g.Others(old)[0], appClient(t, g, "app")
	_, err := c.Leader(g.Context())
	g.Must(err)
	died := time.Now()
	old.PowerOff()
	if l, err := c.Demand(g.Context()); err != nil || l.Node != next.Name {
		t.Fatalf("got %+v, %v; want %s", l, err, next)
	}
	if took := g.WaitHook(next, harness.BecomeActive, 1).Begin.Sub(died); took < wait {
		t.Errorf("become_active began after %v, within fence.wait", took)
	}
}

// copyData is a data_changed hook that keeps the data and the change's number in files.
const copyData = `baton data list --json >data.new && mv data.new data && echo "$BATON_DATA_SEQ" >seq`

// dataGroup has a active and b as its standby.
func dataGroup(t *testing.T, settings harness.Settings) (g *harness.Group, a, b *harness.Node) {
	g = harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: settings})
	for _, n := range g.Nodes {
		n.Set(harness.Settings{"hooks.data_changed": n.HookCommand(harness.DataChanged)})
	}
	g.SetHook(harness.DataChanged, copyData)
	g.StartWithActive(g.Node("a"))
	return g, g.Node("a"), g.Node("b")
}

func runData(t *testing.T, n *harness.Node, args ...string) string {
	t.Helper()
	r := n.Run(append([]string{"data"}, args...)...)
	if r.Code != 0 {
		t.Fatal(r)
	}
	return r.Stdout
}

func waitData(g *harness.Group, seq uint64, behind, heldBack string) {
	g.WaitStatus(fmt.Sprintf("change %d, with %q behind and %q held back", seq, behind, heldBack), func(s harness.Status) bool {
		var r status.Report
		g.Must(json.Unmarshal(s.Raw, &r))
		d := r.Data
		return d != nil && d.Seq == seq && strings.Join(d.Behind, " ") == behind && strings.Join(d.HeldBack, " ") == heldBack
	})
}

func wantCopy(t *testing.T, n *harness.Node, file string, want map[string]string) {
	t.Helper()
	var got struct{ Values map[string][]byte }
	if err := json.Unmarshal([]byte(nodeFile(n, file)), &got); err != nil || fmt.Sprintf("%q", got.Values) != fmt.Sprintf("%q", want) {
		t.Errorf("%s has %q, %v; want %q", n, got.Values, err, want)
	}
}

func TestDataReachesStandbysAndCatchesUp(t *testing.T) {
	t.Parallel()
	g, a, b := dataGroup(t, nil)
	const binary = "\x00\xff two\nlines\n"
	put := a.Command("data", "put", "blob", "-c", a.ConfigFile)
	put.Stdin = strings.NewReader(binary)
	if r := g.Exec(a.Host, put); r.Code != 0 || runData(t, b, "get", "blob") != binary {
		t.Fatalf("the value did not come back as it was put: %s", r)
	}
	waitData(g, 1, "", "")
	wantCopy(t, b, "data", map[string]string{"blob": binary})
	wantFailure(t, b.Run("data", "put", "k", "v"), 1, "which is a and not b")

	b.Stop()
	mark := len(g.Hooks())
	runData(t, a, "put", "x", "1")
	runData(t, a, "put", "y", "")
	runData(t, a, "delete", "blob")
	runData(t, a, "delete", "blob") // no change
	b.Start()
	g.WaitSteady()
	waitData(g, 4, "", "")
	wantCopy(t, b, "data", map[string]string{"x": "1", "y": ""})
	if runs := g.Hooks()[mark:].Of(harness.DataChanged); len(runs) != 1 || nodeFile(b, "seq") != "4\n" {
		t.Errorf("want one run, for change 4; got %v and %q", runs.Names(), nodeFile(b, "seq"))
	}
	if keys := runData(t, b, "list"); keys != "x\ny\n" {
		t.Errorf("the keys are %q", keys)
	}
	wantFailure(t, b.Run("data", "get", "blob"), 1, "no key")

	b.Stop()
	a.Stop()
	g.MustRun("remove", "service", harness.Service, "--confirm")
	left, err := g.EtcdClient().Get(g.Context(), harness.Key(""), clientv3.WithPrefix())
	if g.Must(err); left.Count != 0 {
		t.Errorf("left in etcd: %v", left.Kvs)
	}
}

func TestLatestDataComesBeforePromotionAndAPastTermIsRefused(t *testing.T) {
	t.Parallel()
	g, a, b := dataGroup(t, nil)
	past := strconv.FormatUint(g.Status().Term, 10)
	b.SetHook(harness.DataChanged, "echo disk full; exit 1")
	b.SetHook(harness.BecomeActive, "cp data promoted-with && baton data put owner b")
	runData(t, a, "put", "x", "1")
	g.WaitHook(b, harness.DataChanged, 2)
	waitData(g, 1, "b", "")
	if text := g.MustRun("status"); !strings.Contains(text, "disk full") || !strings.Contains(text, "yet to succeed for it on b") {
		t.Errorf("status does not explain the lag:\n%s", text)
	}

	a.SetHook(harness.BecomeStandby, "baton data put x last")
	a.Stop()
	g.WaitStatus("b to give up a term", func(s harness.Status) bool { return strings.Contains(s.Blocked, "backing off") })
	if runs := g.Hooks().On(b).Of(harness.BecomeActive); len(runs) != 0 {
		t.Fatal("b was promoted without the data")
	}
	b.SetHook(harness.DataChanged, copyData)
	g.WaitActive(b)
	wantCopy(t, b, "promoted-with", map[string]string{"x": "last"})

	wantFailure(t, a.Run("data", "put", "x", "late"), 1, "which is b and not a")
	wantFailure(t, b.Run("data", "delete", "x", "--term", past), 1, "term "+past+" is over")
	late := b.Command("data", "put", "x", "late", "-c", b.ConfigFile)
	late.Env = append(late.Env, "BATON_TERM="+past)
	wantFailure(t, g.Exec(b.Host, late), 1, "term "+past+" is over")
	if got := runData(t, b, "get", "x") + " " + runData(t, b, "get", "owner"); got != "last b" {
		t.Errorf("the values are %q", got)
	}
}

func TestDataIsHeldBackFromAnotherVersion(t *testing.T) {
	t.Parallel()
	g, a, b := dataGroup(t, harness.Settings{"app_version": "1"})
	b.Stop()
	b.Set(harness.Settings{"app_version": "2"})
	runData(t, a, "put", "x", "old")
	b.Start()
	g.WaitSteady()
	waitData(g, 1, "", "b")
	if text := g.MustRun("status"); !strings.Contains(text, `held back from b ("2")`) {
		t.Errorf("status does not say so:\n%s", text)
	}
	wantFailure(t, b.Run("data", "get", "x"), 1, "--any-version")
	wantFailure(t, b.Run("data", "list"), 1, "held back")
	c := appClient(t, g, "app")
	if _, err := c.Data(g.Context()); !errors.Is(err, client.ErrHeldBack) {
		t.Errorf("the package returned %v", err)
	}
	if d, err := c.DataOfAnyVersion(g.Context()); err != nil || d.AppVersion != "1" || string(d.Values["x"]) != "old" {
		t.Errorf("the package returned %+v, %v", d, err)
	}

	b.SetHook(harness.BecomeActive, `old=$(baton data get x --any-version) && baton data put x "$old, converted"`)
	g.MustRun("switchover", "--to", "b")
	waitData(g, 2, "", "a")
	if runs := g.Hooks().On(b).Of(harness.DataChanged); len(runs) != 0 {
		t.Errorf("b was handed another version's data: %v", runs.Names())
	}
	a.Stop()
	a.Set(harness.Settings{"app_version": "2"})
	a.Start()
	g.WaitSteady()
	waitData(g, 2, "", "")
	wantCopy(t, a, "data", map[string]string{"x": "old, converted"})
}

func TestDataLimitsAndConcurrentWrites(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2})
	a := g.WaitSteady()
	c, term := appClient(t, g, a.Name), g.Status().Term
	put := func(key string, size int) error {
		ctx, cancel := context.WithTimeout(t.Context(), g.Timeout)
		defer cancel()
		return c.Put(ctx, term, key, make([]byte, size))
	}
	var writers sync.WaitGroup
	errs := make([]error, 4)
	for w := range errs {
		writers.Go(func() {
			for i := range 5 {
				errs[w] = errors.Join(errs[w], put(fmt.Sprint("k", w*5+i), 0))
			}
		})
	}
	writers.Wait()
	g.Must(errs...)
	for i := 20; i < 100; i++ {
		size := 0
		if i >= 84 {
			size = 64 << 10
		}
		g.Must(put(fmt.Sprint("k", i), size))
	}
	for phrase, err := range map[string]error{
		"100 keys": put("more", 0), "together": put("k0", 1), "a value holds": put("k99", 64<<10+1),
		"a key is": put("../term", 0), "1 to 128": put(strings.Repeat("k", 129), 0),
	} {
		if !errors.Is(err, client.ErrLimit) || !strings.Contains(err.Error(), phrase) {
			t.Errorf("want a refusal with %q, got %v", phrase, err)
		}
	}
	for _, other := range []uint64{0, term + 1} {
		if err := c.Delete(g.Context(), other, "k0"); !errors.Is(err, client.ErrNotActive) {
			t.Errorf("term %d: got %v", other, err)
		}
	}
	large := a.Command("data", "put", "k99", "-c", a.ConfigFile)
	large.Stdin = bytes.NewReader(make([]byte, 64<<10+1))
	wantFailure(t, g.Exec(a.Host, large), 1, "at most 65536 bytes")
	wantFailure(t, a.Run("data", "put", "a b", "v"), 2, "a key is")
	if d, err := c.Data(g.Context()); err != nil || d.Seq != 100 || len(d.Values) != 100 {
		t.Errorf("after 100 writes: change %d, %d keys, %v", d.Seq, len(d.Values), err)
	}
	g.Others(a)[0].Stop()
	a.Stop()
	g.MustRun("remove", "service", harness.Service, "--confirm") // the most keys fit one transaction
}

func TestFollowerExampleCountsOnThroughAFailover(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "follower")
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", program, "baton/examples/follower")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	shipped, err := os.ReadFile("../examples/follower/baton.yaml")
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, NoHooks: true, HooksOnly: true, Settings: harness.Settings{"service": "counter"}})
	g.Must(err)
	for _, n := range g.Nodes {
		n.ConfigFile = n.Path("example/baton.yaml")
		n.Env = []string{"BATON_NODE=" + n.Name, "BATON_RUN_DIR=" + n.RunDir, "BATON_ETCD_ENDPOINTS=" + strings.Join(g.Etcd.Endpoints(), ",")}
		g.Must(os.Mkdir(n.Path("example"), 0o755), os.WriteFile(n.ConfigFile, shipped, 0o644))
		numbers, err := os.Create(n.Path("numbers"))
		g.Must(err)
		app := exec.Command(program)
		app.Dir, app.Env, app.Stdout = n.Path("example"), n.Env, numbers
		g.Background(n.Host, app, n.Path("follower.log"))
		g.Must(numbers.Close())
		n.Start()
	}
	old := g.WaitActive()
	next := g.Others(old)[0]
	g.WaitStatus("a witness", func(s harness.Status) bool { return s.Member(next).Witness })
	g.Wait("the standby to have a number", func() bool { return nodeFile(next, "example/count") != "" && nodeFile(old, "numbers") != "" })
	old.PowerOff()
	g.Wait("the standby to count", func() bool {
		return nodeFile(next, "numbers") != "" && strings.Contains(nodeFile(next, "follower.log"), "active: "+next.Name)
	})
	before := strings.Fields(nodeFile(old, "numbers"))
	last, err1 := strconv.Atoi(before[len(before)-1])
	first, err2 := strconv.Atoi(strings.Fields(nodeFile(next, "numbers"))[0])
	if g.Must(err1, err2); first != last+1 && first != last+2 { // the power may fail between a write and its line
		t.Errorf("%s counted to %d, and %s went on with %d", old, last, next, first)
	}
}
