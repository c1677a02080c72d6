package gate

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/nftables"

	"baton/internal/config"
	"baton/internal/sim/lab/netns"
)

// newOpenRig has a service behind an open gate, and neighbours that know each other.
func newOpenRig(t *testing.T) *rig {
	r := newRig(t)
	r.serveHost()
	r.open(service)
	r.wantPassing(r.gated())
	return r
}

func TestShutsAtTheDeadlineWithNoProcess(t *testing.T) {
	r := newOpenRig(t)
	const span = 100 * time.Millisecond
	r.must(r.tryOpen(service, span, false)) // shortens it
	deadline := time.After(span)
	r.kernel.Close()
	<-deadline
	r.wantRefused(r.gated())
	r.wantPassing(r.ungated())

	r.restart()
	r.must(r.tryOpen(service, long, false))
	r.wantPassing(r.gated())
}

func TestLateOpenChangesNothing(t *testing.T) {
	r := newOpenRig(t)
	r.must(r.tryOpen(service, MinSpan, false))
	for _, rebuild := range []bool{false, true} {
		r.must(r.gate.Ticket(MinSpan, false))
		time.Sleep(MinSpan)
		r.wantError(r.host.Do(func() error { return r.gate.Open(service, long, rebuild) }), ErrLate)
		r.wantRefused(r.gated())
	}
	r.must(r.tryOpen(service, long, false))
	r.wantPassing(r.gated())
	r.wantError(r.gate.Open(service, long, false), ErrLate) // a ticket serves once
}

func TestShutVoidsAnotherProcessesTicket(t *testing.T) {
	r := newOpenRig(t)
	stalled := r.gate
	r.must(stalled.Ticket(long, false))
	r.kernel = nil
	r.restart()
	r.shut(Spec{})
	r.must(r.gate.Ticket(long, false))
	r.kernel.Close()
	r.wantError(stalled.Open(service, long, false), ErrLate)
	r.wantRefused(r.gated())
}

func TestShutOfNothingProvesNothing(t *testing.T) {
	r := newRig(t)
	stalled := r.gate
	r.must(r.host.Do(func() error { return stalled.Ticket(long, true) }))
	r.wantError(r.kernel.Gate(name, nil).Shut(Spec{}), ErrUnknown)
	r.wantError(stalled.Open(service, long, true), ErrLate)
}

func TestRefusesWhatTheKernelWouldMisread(t *testing.T) {
	r := newRig(t)
	tooMany := Spec{}
	for n := range uint16(maxItems + 1) {
		tooMany.Ports = append(tooMany.Ports, config.Port{Number: n + 1})
	}
	for want, err := range map[string]error{
		"a ticket for 19ms": r.host.Do(func() error { return r.gate.Ticket(19*time.Millisecond, true) }),
		"gate for 19ms":     r.tryOpen(service, 19*time.Millisecond, true),
		"an empty one":      r.tryOpen(Spec{Addresses: []netip.Addr{{}}}, long, true),
		"at most 1024":      r.tryOpen(tooMany, long, true),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	largest := Spec{Ports: tooMany.Ports[:maxItems]}
	for a := v6.floating; len(largest.Addresses) < maxItems; a = a.Next() {
		largest.Addresses = append(largest.Addresses, a)
	}
	r.open(largest)
	r.restart()
	r.shut(Spec{})
	if !r.gate.covered.equal(largest) {
		t.Errorf("read back %d ports and %d addresses", len(r.gate.covered.Ports), len(r.gate.covered.Addresses))
	}
}

func TestTicketLeavesTrafficAlone(t *testing.T) {
	r := newRig(t)
	r.serveHost()
	r.wantError(r.host.Do(func() error { return r.gate.Ticket(long, false) }), ErrMissing)
	r.must(r.gate.Ticket(long, true))
	r.wantPassing(r.gated())
}

func TestRefreshAndRebuildNeverBlink(t *testing.T) {
	r := newRig(t)
	r.serveHost()
	r.wantPassing(r.gated())
	var done atomic.Bool
	var clients sync.WaitGroup
	var echoes atomic.Int64
	defer clients.Wait()
	defer done.Store(true)
	for _, p := range r.gated() {
		c := r.dial(p)
		clients.Go(func() {
			for ; !done.Load(); echoes.Add(1) {
				if err := echo(c, patience); err != nil {
					t.Errorf("%s: %v", p, err)
					return
				}
			}
		})
	}
	for i := 0; (i < 100 || echoes.Load() < 2000) && !t.Failed(); i++ {
		before := echoes.Load()
		r.must(r.tryOpen(service, long, i%10 == 0))
		// A refresh never blocks, and Go does not preempt a chain of goroutines that passes through
		// a locked thread. On one core, the clients would get no turn for as long as this loop runs.
		if echoes.Load() == before {
			time.Sleep(time.Millisecond)
		}
	}
}

func TestOpenFollowsTheSpec(t *testing.T) {
	r := newOpenRig(t)
	r.must(r.tryOpen(ports, MinSpan, false))
	time.Sleep(MinSpan)
	r.wantRefused(r.toPorts())
	r.wantPassing(r.toFloating())
	r.wantTables(string(name))
}

func TestShutCoversWhatAnEarlierProcessDid(t *testing.T) {
	r := newOpenRig(t)
	r.restart()
	r.shut(Spec{Ports: []config.Port{{Number: otherPort, Protocol: config.UDP}}})
	all := append(r.gated(), path{r.client, "udp", netip.AddrPortFrom(v4.host, otherPort)})
	r.wantRefused(all)
	r.firewall((*nftables.Conn).FlushRuleset)
	r.wantRefused(all)
	r.shut(Spec{})
	r.kernel.Close()
	r.wantTables(string(name), string(name))
	r.wantRefused(all)
}

func TestShutSurvivesAFlushUntilOpened(t *testing.T) {
	r := newRig(t)
	r.serveHost()
	r.wantPassing(r.gated())
	r.wantError(r.host.Do(func() error { return r.gate.Shut(Spec{}) }), ErrUnknown)
	r.shut(service)
	r.firewall((*nftables.Conn).FlushRuleset)
	r.wantRefused(r.gated())
	r.wantPassing(r.ungated())
	r.open(service)
	r.wantPassing(r.gated())
	r.wantTables(string(name), string(name))
}

func TestAClosedGateStaysShutButCanBeRemoved(t *testing.T) {
	r := newRig(t)
	r.serveHost()
	r.shut(service)
	r.gate.Close()
	r.wantRefused(r.toPorts())
	r.firewall((*nftables.Conn).FlushRuleset)
	r.wantTables()
}

func TestOnlyOthersChangesAreReported(t *testing.T) {
	r := newOpenRig(t)
	// News comes in order, so the sentinel's shows that all before it was read.
	heard := make(chan struct{}, 100)
	r.kernel.Gate("sentinel", func() { heard <- struct{}{} })
	reported := func() bool {
		r.firewall(func(c *nftables.Conn) {
			sentinel := c.AddTable(&nftables.Table{Name: "sentinel", Family: nftables.TableFamilyINet})
			c.DelTable(sentinel)
		})
		select {
		case <-heard:
		case <-time.After(patience):
			t.Fatal("no news of the sentinel")
		}
		select {
		case <-r.flushes:
			return true
		default:
			return false
		}
	}
	r.shut(service)
	r.open(service)
	if reported() {
		t.Fatal("its own changes were reported")
	}
	inet := table{Table: &nftables.Table{Name: string(name), Family: nftables.TableFamilyINet}}
	for what, change := range map[string]func(*nftables.Conn){
		"flush ruleset": (*nftables.Conn).FlushRuleset,
		"flush table":   func(c *nftables.Conn) { c.FlushTable(inet.Table) },
		"flush set":     func(c *nftables.Conn) { c.FlushSet(inet.set(tcpPorts)) },
		"delete arp": func(c *nftables.Conn) {
			c.DelTable(&nftables.Table{Name: string(name), Family: nftables.TableFamilyARP})
		},
	} {
		r.firewall(change)
		if !reported() {
			t.Fatalf("%s was not reported", what)
		}
		r.must(r.tryOpen(service, MinSpan, true))
		time.Sleep(MinSpan)
		r.wantRefused(r.gated())
	}
	r.gate.Close()
	r.firewall((*nftables.Conn).FlushRuleset)
	if reported() {
		t.Fatal("a closed gate was told")
	}
}

func TestLostNewsCountsAsAFlush(t *testing.T) {
	r := newRig(t)
	r.open(service)
	r.must(r.kernel.monitor.socket.SetReadBuffer(1))
	busy := make(chan struct{})
	r.kernel.Gate("other", func() { <-busy })
	for range 10 {
		r.firewall(func(c *nftables.Conn) {
			other := c.AddTable(&nftables.Table{Name: "other", Family: nftables.TableFamilyINet})
			c.DelTable(other)
		})
	}
	close(busy)
	select {
	case <-r.flushes:
	case <-time.After(patience):
		t.Fatal("the overrun was not reported")
	}
}

func TestLiftLeavesOnlyOthersTables(t *testing.T) {
	r := newRig(t)
	r.serveHost()
	r.firewall(func(c *nftables.Conn) { c.AddTable(&nftables.Table{Name: "filter", Family: nftables.TableFamilyINet}) })
	wantExists := func(want bool) {
		t.Helper()
		if got, err := netns.Open(r.host, func() (bool, error) { return Exists(name) }); got != want || err != nil {
			t.Fatalf("Exists = %v, %v", got, err)
		}
	}
	r.must(r.host.Do(func() error { return Check(service) }))
	r.must(r.lift(true))
	wantExists(false)
	r.wantTables("filter")

	other := r.kernel.Gate("another", nil)
	r.must(r.host.Do(func() error { return other.Shut(Spec{Ports: []config.Port{{Number: 1}}}) }))
	before := r.tables()
	r.open(service)
	r.shut(service)
	wantExists(true)
	r.must(r.lift(false))
	wantExists(false)
	r.wantTables(before...)
	r.wantPassing(r.gated())
}

func TestNames(t *testing.T) {
	if name != "baton_db_a_794f7a40feee" {
		t.Errorf("%s is not the name by which released versions know the gate", name)
	}
	names := []Name{
		NameOf("/a", "b_c", "d"), NameOf("/a", "b", "c_d"), NameOf("/a", "b.c", "d"), NameOf("/b", "b_c", "d"),
		NameOf("/a", strings.Repeat("é\"", 200), strings.Repeat("x", 300)),
	}
	for i, n := range names {
		if slices.Contains(names[:i], n) || !regexp.MustCompile(`^\w{1,100}$`).MatchString(string(n)) {
			t.Errorf("%q is taken or unsafe", n)
		}
	}
}

func BenchmarkRefresh(b *testing.B) {
	ns, err := netns.New()
	if err != nil {
		b.Fatal(err)
	}
	defer ns.Close()
	var k Kernel
	defer k.Close()
	g := k.Gate(name, nil)
	if err := ns.Do(func() error { return g.Ticket(long, true) }); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if err := g.Ticket(time.Second, false); err != nil {
			b.Fatal(err)
		}
		if err := g.Open(service, time.Second, false); err != nil {
			b.Fatal(err)
		}
	}
}

// A folder's services are checked at once, each on a socket of its own.
func TestChecksAtOnceKeepEachOthersTables(t *testing.T) {
	r := newRig(t)
	var checks sync.WaitGroup
	for range 8 {
		checks.Go(func() {
			for range 10 {
				if err := r.host.Do(func() error { return Check(ports) }); err != nil {
					t.Error(err)
				}
			}
		})
	}
	checks.Wait()
	r.wantTables()
}
