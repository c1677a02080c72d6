package harness

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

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

// shut refuses what comes for these ports, as a gate would. UngatedPort stands for the floating addresses.
func (n *Node) shut(ports ...uint16) {
	n.g.WaitReply(n, n.tap.service...)
	for addr, c := range n.tap.addresses {
		if slices.Contains(n.g.History().Holders(addr), n.Name) {
			n.g.WaitReply(n, c)
		}
	}
	n.g.Must(n.Firewall(func(conn *nftables.Conn) error {
		table := conn.AddTable(&nftables.Table{Name: "test", Family: nftables.TableFamilyINet})
		chain := conn.AddChain(&nftables.Chain{
			Name: "in", Table: table, Type: nftables.ChainTypeFilter, Hooknum: nftables.ChainHookInput, Priority: nftables.ChainPriorityFilter,
		})
		rule := func(base expr.PayloadBase, offset uint32, value []byte, verdict expr.Any) {
			conn.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: []expr.Any{
				&expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: uint32(len(value))},
				&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value}, verdict,
			}})
		}
		const destinationAddress, destinationPort = 16, 2
		for _, port := range ports {
			if port == UngatedPort {
				rule(expr.PayloadBaseNetworkHeader, destinationAddress, tapHost4.AsSlice(), &expr.Verdict{Kind: expr.VerdictAccept})
			}
			var refuse expr.Any = &expr.Verdict{Kind: expr.VerdictDrop}
			if port == TCPPort {
				refuse = &expr.Reject{Type: unix.NFT_REJECT_TCP_RST}
			}
			rule(expr.PayloadBaseTransportHeader, destinationPort, binary.BigEndian.AppendUint16(nil, port), refuse)
		}
		return nil
	}))
	since := time.Now()
	n.g.Wait("the tap to try again", func() bool { return len(n.tap.control.Replies(n, since.Add(5*tapEvery), time.Now())) > 5 })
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
		gated      bool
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
		{name: "behind a shut gate", gated: true, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4), a.Host.AddAddress(v6))
			g.WaitHolder(a)
			a.hook(BecomeActive)
			a.shut(TCPPort, UDPPort, UngatedPort)
			b.hook(BecomeActive)
			g.Must(b.Host.AddAddress(v4), b.Host.AddAddress(v6), a.Host.DeleteAddress(v4), a.Host.DeleteAddress(v6))
			a.hook(BecomeStandby)
			a.FlushRuleset()
		}},
		{name: "address behind a cut and an open gate", gated: true, want: holders, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4), a.Host.Cut())
			a.shut(TCPPort, UDPPort)
			g.Must(b.Host.AddAddress(v4))
		}},
		{name: "two holders beside a shut gate", gated: true, want: holders, play: func(g *Group, a, b *Node) {
			g.Must(a.Host.AddAddress(v4))
			a.shut(UngatedPort)
			g.Must(b.Host.AddAddress(v4), g.Operator.AddAddress(v4))
		}},
		{name: "TCP is left open", gated: true, want: active, play: takeover(func(a, _ *Node) { a.shut(UDPPort) })},
		{name: "UDP is left open", gated: true, want: active, play: takeover(func(a, _ *Node) { a.shut(TCPPort) })},
		{name: "gate opens before the demotion", gated: true, want: active, play: func(g *Group, a, b *Node) {
			takeover(func(a, _ *Node) { a.shut(TCPPort, UDPPort) })(g, a, b)
			a.FlushRuleset()
			g.WaitReply(a, a.tap.service[1])
			a.hook(BecomeStandby)
		}},
		{name: "tap is broken", gated: true, want: active, play: takeover(func(a, _ *Node) {
			a.g.WaitReply(a, a.tap.service...)
			link, err := a.tap.ns.Netlink().LinkByName(tapLink)
			a.g.Must(err)
			a.g.Must(a.tap.ns.Netlink().LinkSetDown(link))
			time.Sleep(10 * tapEvery)
		})},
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
			g := New(s, Options{Nodes: 2, EtcdMembers: None, Manual: true, TimingOnlyFencing: c.timingOnly, Gated: c.gated, Addresses: []netip.Addr{v4, v6}})
			c.play(g, g.Nodes[0], g.Nodes[1])
			if c.gated && c.want != "" { // an overlap that has only just begun has had no reply yet, and a slow one looks lost
				g.Wait("the tap to get a reply through", func() bool { return len(g.Violations()) > 0 })
			}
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
