package harness

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"baton/internal/sim/lab"
)

// Service is the name of every group's service.
const Service = "svc"

// None, as Options.Nodes or Options.EtcdMembers, asks for none at all.
const None = -1

// Options shape a group. The zero value is three nodes, a, b and c, with one
// etcd member, one IPv4 address, short timings and all five hooks recorded.
type Options struct {
	Nodes       int             // 3 if zero
	EtcdMembers int             // 1 if zero
	Etcd        lab.EtcdOptions // another etcd binary, fsync, a quota
	Management  bool            // etcd is on a second network

	Addresses []netip.Addr // lab.Floating4(0) if empty
	HooksOnly bool         // no floating address

	Settings     Settings            // for every node
	NodeSettings map[string]Settings // by node name; these win

	DefaultTimings bool // baton's own, in place of the short ones
	NoHooks        bool // the observer then has only addresses to watch
	NoHealthCheck  bool
	// TimingOnlyFencing leaves trigger_fence out, and lets the observer accept
	// a takeover with no proof, as baton does after fence.wait.
	TimingOnlyFencing bool
	// Gated gives each node a server for Group.Call, names its ports in fence.ports, and leaves
	// trigger_fence out. The observer overlooks a holder while it finds that node's gate shut.
	Gated bool

	Manual     bool // start no node: see Group.Start and Node.Start
	ManualEtcd bool // do not start etcd: see Group.StartEtcd
}

// Group is one service on a lab network.
type Group struct {
	Nodes     []*Node
	Addresses []netip.Addr // the floating ones
	Lab       *lab.Lab
	Etcd      *lab.Etcd // nil with EtcdMembers: None
	Operator  *lab.Host // runs commands and clients
	Dir       string    // scratch space, removed at the end
	Timeout   time.Duration

	t     T
	opts  Options
	began time.Time

	alive   context.Context // until the observer's verdict is in
	end     context.CancelFunc
	callers sync.WaitGroup // those that keep entering a host's namespace

	mu         sync.Mutex
	exemptions []*exemption
	logFiles   []string
	powerOnce  sync.Once
}

// New sets a group up and starts its nodes, without waiting for them. It is
// checked and removed when the test ends.
func New(t T, opts Options) *Group {
	t.Helper()
	NeedNamespaces(t)
	Binary(t)
	g := &Group{t: t, opts: opts, began: time.Now(), Timeout: time.Minute, Addresses: opts.Addresses}
	if len(g.Addresses) == 0 && !opts.HooksOnly {
		g.Addresses = []netip.Addr{lab.Floating4(0)}
	}
	g.alive, g.end = context.WithCancel(context.Background())
	var err error
	g.Lab, err = lab.New(lab.Options{Management: opts.Management})
	g.Must(err)
	g.Dir = g.Lab.Dir
	t.Cleanup(g.finish)
	// Hooks may drop their privileges, as a database's do.
	g.Must(os.Chmod(g.Dir, 0o755), os.WriteFile(g.hookLog(), nil, 0o666), os.Chmod(g.hookLog(), 0o666))

	if opts.EtcdMembers != None {
		opts.Etcd.Members = cmp.Or(opts.EtcdMembers, opts.Etcd.Members)
		g.Etcd, err = g.Lab.AddEtcd(opts.Etcd)
		g.Must(err)
		if !opts.ManualEtcd {
			g.StartEtcd()
		}
	}
	g.Operator = g.AddHost("operator")
	g.SetOperator(nil)
	for i := range cmp.Or(opts.Nodes, 3) {
		g.AddNode(string(rune('a' + i)))
	}
	if !opts.Manual {
		g.Start()
	}
	return g
}

// Must fails the test at once if any of the errors is not nil.
func (g *Group) Must(errs ...error) {
	g.t.Helper()
	if err := errors.Join(errs...); err != nil {
		g.t.Fatalf("%v", err)
	}
}

// AddHost adds a host that is no node.
func (g *Group) AddHost(name string) *lab.Host {
	g.t.Helper()
	h, err := g.Lab.AddHost(name)
	g.Must(err)
	return h
}

// Node returns the node of that name.
func (g *Group) Node(name string) *Node {
	g.t.Helper()
	n := g.find(name)
	if n == nil {
		g.t.Fatalf("the group has no node %q", name)
	}
	return n
}

func (g *Group) find(name string) *Node {
	g.mu.Lock()
	defer g.mu.Unlock()
	if i := slices.IndexFunc(g.Nodes, func(n *Node) bool { return n.Name == name }); i >= 0 {
		return g.Nodes[i]
	}
	return nil
}

// Others returns all nodes but the given ones.
func (g *Group) Others(but ...*Node) []*Node {
	return slices.DeleteFunc(slices.Clone(g.Nodes), func(n *Node) bool { return slices.Contains(but, n) })
}

// Start starts every node that is powered on and not running.
func (g *Group) Start() {
	g.t.Helper()
	for _, n := range g.Nodes {
		if !n.Running() && !n.Host.IsOff() {
			n.Start()
		}
	}
}

// StartWithActive, in a Manual group, starts first, waits until it is active,
// starts the others and waits for WaitSteady.
func (g *Group) StartWithActive(first *Node) {
	g.t.Helper()
	first.Start()
	g.WaitActive(first)
	g.Start()
	g.WaitSteady()
}

// Context returns a context that ends after g.Timeout, or with the test.
func (g *Group) Context() context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), g.Timeout)
	g.t.Cleanup(cancel)
	return ctx
}

// Block has the switch drop packets, until Unblock.
func (g *Group) Block(rules ...lab.Rule) {
	g.t.Helper()
	g.Note("%d packet filter rules are added", len(rules))
	g.Must(g.Lab.Block(rules...))
}

// Unblock lifts all of Block's rules.
func (g *Group) Unblock() {
	g.t.Helper()
	g.Note("the packet filter is emptied")
	g.Must(g.Lab.UnblockAll())
}

// StartClient probes addr from the operator's host every 10 ms. For another
// rate, use Operator.StartClient.
func (g *Group) StartClient(addr netip.Addr) *lab.Client {
	g.t.Helper()
	client, err := g.Operator.StartClient(addr, 10*time.Millisecond)
	g.Must(err)
	return client
}

// Sniff records, from now on, the announcements that reach the operator's host.
func (g *Group) Sniff() *lab.Sniffer {
	g.t.Helper()
	sniffer, err := g.Operator.Sniff()
	g.Must(err)
	return sniffer
}

// History returns the kernel's events for the floating addresses so far, in their true order.
func (g *Group) History() lab.History {
	g.t.Helper()
	history, err := g.Lab.Addresses.History()
	g.Must(err)
	return history.Of(g.Addresses...)
}

func (g *Group) hookLog() string { return filepath.Join(g.Dir, "hooks.log") }

// finish takes its verdict from a frozen group, so that the teardown is no part of it.
func (g *Group) finish() {
	for _, h := range g.Lab.Hosts() {
		_ = h.Freeze() // Close tries again, and reports
	}
	for _, violation := range g.Violations() {
		g.t.Errorf("observer: %s", violation)
	}
	if g.t.Failed() || os.Getenv("HARNESS_LOGS") != "" {
		g.t.Logf("%s", g.dump())
	}
	g.end()
	g.callers.Wait()
	for _, n := range g.Nodes {
		n.tap.close()
	}
	if err := g.Lab.Close(); err != nil {
		g.t.Errorf("remove the lab: %v", err)
	}
}
