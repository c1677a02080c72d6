package tests

import (
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/google/nftables"

	"baton/internal/sim/lab"
	"baton/internal/status"
	"baton/tests/harness"
)

const (
	callEvery = 50 * time.Millisecond
	// gateTables is how many tables a gate has: one for IP and one for ARP.
	gateTables = 2
)

// gateTest is a Gated pair in which a is active, and clients that have each had a reply from a.
type gateTest struct {
	*harness.Group
	t    *testing.T
	a, b *harness.Node
	// One in each style, over IPv4 and IPv6: at the floating addresses, and at a's own.
	floating, direct []*harness.Caller
}

// newGateTest sets a fence.wait that outlasts any test, so a successor that waits for it never comes.
func newGateTest(t *testing.T, opts harness.Options) *gateTest {
	opts.Nodes, opts.Gated, opts.Manual = 2, true, true
	if !opts.HooksOnly {
		opts.Addresses = dualStack()
	}
	g := harness.New(t, opts)
	g.Set(harness.Settings{"fence.wait": "10m", "hooks.become_standby_from_active.timeout": "5m"})
	x := &gateTest{Group: g, t: t, a: g.Node("a"), b: g.Node("b")}
	g.StartWithActive(x.a)
	x.floating, x.direct = x.callAll(g.Addresses...), x.callAll(x.a.Host.IP4, x.a.Host.IP6)
	g.WaitReply(x.a, slices.Concat(x.floating, x.direct)...)
	return x
}

func (x *gateTest) callAll(addresses ...netip.Addr) (callers []*harness.Caller) {
	for _, addr := range addresses {
		for _, style := range harness.GatedStyles() {
			callers = append(callers, x.Call(x.Operator, addr, style, callEvery))
		}
	}
	return callers
}

// asking leaves out the clients that only listen: they may never learn that their server has gone.
func asking(callers []*harness.Caller) []*harness.Caller {
	return slices.DeleteFunc(slices.Clone(callers), func(c *harness.Caller) bool { return c.Style == harness.Stream })
}

func (x *gateTest) waitTables(n *harness.Node, count int) {
	x.t.Helper()
	x.Wait("the tables of "+n.Name+" to come or go", func() bool { return len(n.Tables()) == count })
}

// holdDemotion makes a's demotions hang until release.
func (x *gateTest) holdDemotion() (release func()) {
	script, release := x.Gate()
	x.a.SetHook(harness.BecomeStandby, script)
	return release
}

// failDemotion makes a's demotions fail until mend.
func (x *gateTest) failDemotion() (mend func()) {
	x.a.SetHook(harness.BecomeStandby, "exit 1")
	return func() { x.a.SetHook(harness.BecomeStandby, "") }
}

// waitTakeover returns when b began to promote, once it serves and a's clients have tried for a while.
func (x *gateTest) waitTakeover() time.Time {
	x.t.Helper()
	x.WaitActive(x.b)
	x.WaitReply(x.b, asking(x.floating)...)
	time.Sleep(6 * callEvery)
	return x.WaitHook(x.b, harness.BecomeActive, 1).Begin
}

// wantShutUntilDemoted waits for a to demote and open its ports. From since until then, it must have answered nobody.
func (x *gateTest) wantShutUntilDemoted(since time.Time) {
	x.t.Helper()
	var demotions harness.HookRuns
	x.Wait("a to demote", func() bool {
		demotions = x.Hooks().On(x.a).Of(harness.BecomeStandby).Where(harness.HookRun.OK)
		return len(demotions) > 0
	})
	x.waitTables(x.a, 0)
	x.WaitReply(x.a, asking(x.direct)...)
	waitReport(x.Group, "a to leave the fencing list", func(r status.Report) bool { return len(r.Presumed)+len(r.Unproven) == 0 })
	for _, c := range slices.Concat(x.floating, x.direct) {
		if late := c.Replies(x.a, since, demotions[0].End); len(late) > 0 {
			x.t.Errorf("a gave %d replies to %s, from %s to %s after it should have been shut",
				len(late), c, late[0].Made.Sub(since), late[len(late)-1].Made.Sub(since))
		}
	}
}

// wantOpenThrough runs action, and wants a to answer every request at its own addresses meanwhile.
func (x *gateTest) wantOpenThrough(action func()) {
	x.t.Helper()
	began := time.Now()
	action()
	ended := time.Now()
	x.WaitReply(x.a, x.direct...)
	for _, c := range x.direct {
		for _, r := range c.Requests() {
			if r.Sent.After(began) && r.Sent.Before(ended) && r.Host != x.a.Name {
				x.t.Fatalf("%s had no reply from a at %s: %v", c, r.Sent.Format("15:04:05.000"), r.Err)
			}
		}
	}
}

// killAndRestart shows that a's gate is armed: it works with no process, and the next baton takes it over.
func (x *gateTest) killAndRestart() {
	x.t.Helper()
	release := x.holdDemotion()
	x.a.Kill()
	began := x.waitTakeover()
	x.a.Start()
	x.WaitHookBegin(x.a, harness.BecomeStandby, 1)
	time.Sleep(6 * callEvery)
	release()
	x.wantShutUntilDemoted(began)
}

// With no address there is no probe, which would wait for a gate that shuts late and so hide it.
func TestGateShutsOutAServiceWithNoAddressAndNoBaton(t *testing.T) {
	t.Parallel()
	newGateTest(t, harness.Options{HooksOnly: true}).killAndRestart()
}

func TestGateShutsWhileAllOfBatonIsFrozen(t *testing.T) {
	t.Parallel()
	x := newGateTest(t, harness.Options{})
	wantPhrases(t, x.MustRun("status"), "gated)")
	x.a.Freeze()
	began := x.waitTakeover()
	wantPhrases(t, x.MustRun("status"), "a is presumed stopped behind its gate")

	// It shuts nothing else. A demotion needs loopback.
	for _, addr := range []netip.Addr{netip.MustParseAddr("127.0.0.1"), netip.IPv6Loopback()} {
		x.WaitReply(x.a, x.Call(x.a.Host, addr, harness.NewConnections, callEvery), x.Call(x.a.Host, addr, harness.Datagrams, callEvery))
	}
	x.WaitReply(x.a, x.Call(x.Operator, x.a.Host.IP4, harness.UngatedDatagrams, callEvery), x.Call(x.Operator, x.a.Host.IP6, harness.UngatedDatagrams, callEvery))

	x.a.Thaw()
	x.wantShutUntilDemoted(began)
}

func TestGateShutsOnANodeThatLosesEtcdAndCannotDemote(t *testing.T) {
	t.Parallel()
	x := newGateTest(t, harness.Options{})
	release := x.holdDemotion()
	x.Block(lab.Between(x.a.Host, x.Etcd.Members[0].Host)...)
	began := x.waitTakeover()
	x.Unblock()
	release()
	x.wantShutUntilDemoted(began)
}

func TestGateIsShutBeforeATermEndsEarly(t *testing.T) {
	t.Parallel()
	// The deadline is far off, so a gate that was left to run out would still be open when b begins.
	distant := harness.Options{Settings: harness.Settings{"failover_timeout": "10s", "lease_ttl": "10s"}}
	for name, c := range map[string]struct{ end, revive func(*harness.Node) }{
		"by the holder":       {end: func(a *harness.Node) { a.SetFit(false) }},
		"by the guard":        {end: func(a *harness.Node) { a.Kill(harness.Supervisor) }, revive: func(a *harness.Node) { a.Start() }},
		"by a later instance": {end: func(a *harness.Node) { a.Kill(); a.SetFit(false); a.Start() }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			x := newGateTest(t, distant)
			mend := x.failDemotion()
			c.end(x.a)
			began := x.waitTakeover()
			waitStatusWarning(x.Group, "a failed to demote", "Its gate keeps clients out", "`baton fence a --confirm`")
			mend()
			if c.revive != nil {
				c.revive(x.a)
			}
			x.wantShutUntilDemoted(began)
		})
	}
}

func flushByNetlink(x *gateTest) { x.a.FlushRuleset() }

func TestGateThatIsOpenComesBackAfterAFlush(t *testing.T) { testOpenGateFlushed(t, flushByNetlink) }
func TestGateStaysShutThroughAFlush(t *testing.T)         { testShutGateFlushed(t, flushByNetlink) }

func testOpenGateFlushed(t *testing.T, flush func(*gateTest)) {
	t.Parallel()
	x := newGateTest(t, harness.Options{})
	x.wantOpenThrough(func() {
		x.Undisturbed(harness.FailoverTimeout, func() {
			flush(x)
			x.waitTables(x.a, gateTables)
		})
	})
	x.killAndRestart()
}

func testShutGateFlushed(t *testing.T, flush func(*gateTest)) {
	t.Parallel()
	x := newGateTest(t, harness.Options{})
	mend := x.failDemotion()
	x.a.SetFit(false)
	began, tables := x.waitTakeover(), x.a.Tables()
	x.a.Freeze() // so that a gap before the guard's answer would be long enough to see
	flush(x)
	time.Sleep(6 * callEvery)
	x.a.Thaw(harness.Guard) // first, or the supervisor may replace it, and its flush-proof tables end with it
	x.a.Thaw()
	x.waitTables(x.a, len(tables))
	x.a.Kill() // what came back must also work with no process
	time.Sleep(6 * callEvery)
	mend()
	x.a.Start()
	x.wantShutUntilDemoted(began)
}

func TestGateStaysOpenThroughASlowStopAndLeavesNothing(t *testing.T) {
	t.Parallel()
	const failoverTimeout = 3 * time.Second
	x := newGateTest(t, harness.Options{Settings: harness.Settings{"failover_timeout": failoverTimeout, "lease_ttl": failoverTimeout}})
	x.WaitReply(x.b, x.callAll(x.b.Host.IP4, x.b.Host.IP6)...)
	if tables := x.b.Tables(); len(tables) > 0 {
		t.Errorf("the standby has the tables %v", tables)
	}

	// It is named as another service's gate might be.
	foreign := &nftables.Table{Name: "baton_svc", Family: nftables.TableFamilyINet}
	for _, n := range x.Nodes {
		x.Must(n.Firewall(func(conn *nftables.Conn) error {
			conn.AddChain(&nftables.Chain{Name: "mine", Table: conn.AddTable(foreign)})
			return nil
		}))
	}
	release := x.holdDemotion()
	x.wantOpenThrough(func() {
		x.a.Signal(syscall.SIGTERM)
		x.WaitHookBegin(x.a, harness.BecomeStandby, 1)
		x.Stays(failoverTimeout, "b waits for the demotion", func() bool { return len(x.Hooks().On(x.b)) == 0 })
		release()
		x.WaitActive(x.b)
	})
	x.waitTables(x.b, 1+gateTables)
	x.b.Stop()
	waitNoProcesses(x.Group, x.Nodes...)
	for _, n := range x.Nodes {
		if tables := n.Tables(); !slices.Equal(tables, []string{foreign.Name}) {
			t.Errorf("%s is left with the tables %v, want only %s", n, tables, foreign.Name)
		}
		x.Must(n.Firewall(func(conn *nftables.Conn) error { _, err := conn.ListChain(foreign, "mine"); return err }))
	}
}

func TestGateIsSuspendedByAPause(t *testing.T) {
	t.Parallel()
	x := newGateTest(t, harness.Options{})
	x.wantOpenThrough(func() {
		x.MustRun("pause")
		if tables := x.a.Tables(); len(tables) > 0 || storedTerm(x.Group).Fencing.Gate {
			t.Errorf("the pause left the tables %v, and the term %+v", tables, storedTerm(x.Group))
		}
		x.a.Kill()
		time.Sleep(harness.LeaseTTL)
		x.a.Start()
		x.MustRun("resume")
		waitReport(x.Group, "a gated term", func(r status.Report) bool { return r.Gated })
	})
	x.WaitSteady()
	x.killAndRestart()
}

func TestGateDoesNotReplaceAFenceHook(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Gated: true, Manual: true})
	a, b := g.Node("a"), g.Node("b")
	b.Set(harness.Settings{"hooks.trigger_fence.run": b.HookCommand(harness.TriggerFence)})
	b.SetHook(harness.TriggerFence, g.PowerSwitch())
	g.StartWithActive(a)
	a.Freeze()
	g.WaitActive(b)
	wantHookOrder(t, roleChanges(g.Hooks().On(b)), "b:trigger_fence", "b:become_active")
	waitReport(g, "a to be proven stopped", func(r status.Report) bool { return len(r.Presumed)+len(r.Unproven) == 0 })
}
