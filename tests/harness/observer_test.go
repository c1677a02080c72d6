package harness

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"baton/internal/sim/lab"
)

func TestMain(m *testing.M) { Main(m) }

// spy keeps the errors that would have failed the test.
type spy struct {
	*testing.T
	errors []string
}

func (s *spy) Errorf(format string, args ...any) {
	s.errors = append(s.errors, fmt.Sprintf(format, args...))
}

// hook runs a recording hook by hand, as a faulty baton might.
func (n *Node) hook(hook Hook, env ...string) {
	argv := n.HookCommand(hook)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(Environ(n.g.t), env...)
	n.g.Exec(n.Host, cmd)
}

// held starts a hook, and returns the function that lets it finish.
func (n *Node) held(hook Hook, env ...string) (finish func()) {
	script, open := n.g.Gate()
	n.SetHook(hook, script)
	argv := n.HookCommand(hook)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = append(Environ(n.g.t), env...)
	process := n.g.Background(n.Host, cmd, n.LogFile)
	n.g.WaitHookBegin(n, hook, 1)
	return func() { open(); process.ExitCode() }
}

func TestObserver(t *testing.T) {
	const holders, active, fenceA = "two holders", "two active", "BATON_FENCE_TARGET=a"
	v4, v6 := lab.Floating4(0), lab.Floating6(0)
	// takeover promotes a, does something, and promotes b.
	takeover := func(between func(a, b *Node)) func(*Group, *Node, *Node) {
		return func(_ *Group, a, b *Node) { a.hook(BecomeActive); between(a, b); b.hook(BecomeActive) }
	}
	for _, c := range []struct {
		name, want string
		timingOnly bool
		play       func(g *Group, a, b *Node)
	}{
		{name: "address handed over", play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4), a.Host.DeleteAddress(v4), b.Host.AddAddress(v4))
		}},
		{name: "brief overlap", want: holders, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4), b.Host.AddAddress(v4), a.Host.DeleteAddress(v4))
		}},
		{name: "IPv6 overlap behind a cut", want: holders, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v6), a.Host.Cut(), b.Host.AddAddress(v6))
			g.Wait("the kernel to tell", func() bool { return len(g.Violations()) > 0 })
		}},
		{name: "overlap while exempt", play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4))
			end := a.Exempt("test")
			g.Must(b.Host.AddAddress(v4), a.Host.DeleteAddress(v4))
			end()
		}},
		{name: "overlap that outlasts the exemption", want: holders, play: func(g *Group, a, b *Node) {
			end := b.Exempt("test")
			g.Must(a.Host.AddAddress(v4), b.Host.AddAddress(v4))
			end()
		}},
		{name: "overlap before the exemption", want: holders, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4), b.Host.AddAddress(v4))
			b.Exempt("test")
		}},
		{name: "no proof", want: active, play: takeover(func(_, _ *Node) {})},
		{name: "no proof, by choice", timingOnly: true, play: takeover(func(_, _ *Node) {})},
		{name: "demoted", play: takeover(func(a, _ *Node) { a.hook(BecomeStandby) })},
		{name: "fenced", play: takeover(func(_, b *Node) { b.hook(TriggerFence, fenceA) })},
		{name: "powered off", play: takeover(func(a, _ *Node) { a.PowerOff() })},
		{name: "vouched for", play: takeover(func(a, _ *Node) { a.Vouch() })},
		{name: "exempt", play: takeover(func(a, _ *Node) { a.Exempt("test") })},
		{name: "no longer exempt", want: active, play: takeover(func(a, _ *Node) { a.Exempt("test")() })},
		{name: "another was fenced", want: active, play: takeover(func(_, b *Node) { b.hook(TriggerFence, "BATON_FENCE_TARGET=c") })},
		{name: "demotion still runs", want: active, play: takeover(func(a, _ *Node) { a.held(BecomeStandby) })},
		{name: "demotion failed", want: active, play: takeover(func(a, _ *Node) {
			a.SetHook(BecomeStandby, "false")
			a.hook(BecomeStandby)
		})},
		{name: "demotion was killed", want: active, play: takeover(func(a, _ *Node) {
			a.SetHook(BecomeStandby, "kill $$")
			a.hook(BecomeStandby)
		})},
		{name: "fence failed", want: active, play: takeover(func(_, b *Node) {
			b.SetHook(TriggerFence, "exit 3")
			b.hook(TriggerFence, fenceA)
		})},
		{name: "fenced by the power switch", play: takeover(func(a, b *Node) {
			b.SetHook(TriggerFence, a.g.PowerSwitch())
			b.hook(TriggerFence, fenceA)
			a.g.Stays(0, "a is off", a.Host.IsOff)
		})},
		{name: "fence older than the promotion", want: active, play: func(_ *Group, a, b *Node) {
			finish := b.held(TriggerFence, fenceA)
			a.hook(BecomeActive)
			finish()
			b.hook(BecomeActive)
		}},
		{name: "promotion outlives the demotion", want: active, play: func(_ *Group, a, b *Node) {
			finish := a.held(BecomeActive)
			a.hook(BecomeStandby)
			finish()
			b.hook(BecomeActive)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			s := &spy{T: t}
			t.Cleanup(func() { // after the group's own
				caught := len(s.errors) == 1 && strings.Contains(s.errors[0], c.want)
				if c.want == "" && len(s.errors) > 0 || c.want != "" && !caught && !t.Skipped() {
					t.Errorf("the observer said %q, want %q", s.errors, c.want)
				}
			})
			g := New(s, Options{Nodes: 2, EtcdMembers: None, Manual: true, TimingOnlyFencing: c.timingOnly})
			c.play(g, g.Nodes[0], g.Nodes[1])
		})
	}
}

func TestHookLogKeepsEnvironmentAndStatus(t *testing.T) {
	t.Parallel()
	g := New(t, Options{Nodes: 1, EtcdMembers: None, Manual: true})
	a, reason := g.Node("a"), "two\nlines, 'quotes', %s and $(this)"
	a.SetHook(BecomeClustered, "exit 7")
	a.hook(BecomeClustered, "BATON_REASON="+reason, "BATON_ACTIVE=")
	run := g.WaitHook(a, BecomeClustered, 1)
	if run.Status != 7 || run.Env["BATON_REASON"] != reason || len(run.Env) != 2 {
		t.Fatalf("status %d, environment %q", run.Status, run.Env)
	}
}
