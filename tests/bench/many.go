package main

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"baton/internal/status/pool"
	"baton/tests/harness"
)

const (
	kilobyte     = 1e3
	serviceLimit = 200 * kilobyte
	// growthLimit is how much more a service may cost in a pool ten times the size, and still count as linear.
	growthLimit            = 1.25
	poolWarmUp, poolWindow = 8 * time.Second, 20 * time.Second
)

func init() {
	for i, count := range []int{10, 100, largestPool} {
		register(benchCase{name: fmt.Sprint("services-", count), order: 910 + i, run: func(s *session) report { return idleServices(s, count) }})
	}
}

// startPool runs count services on three hosts, and waits until each has an active and two spares.
func startPool(t harness.T, count int, addresses []netip.Addr) *harness.Group {
	opts := batonOptions(t, nil)
	opts.Nodes, opts.Addresses, opts.HooksOnly = 3, addresses, addresses == nil
	g := harness.New(t, opts)
	g.Timeout = 5 * time.Minute
	binaries := map[*harness.Node]string{}
	for _, n := range g.Nodes {
		g.Must(os.Mkdir(n.Path("services"), 0o755))
		for i := range count {
			name := fmt.Sprintf("s%04d", i)
			settings := harness.Settings{"service": name}
			if addresses != nil {
				settings["vip.addresses"] = addresses[i : i+1]
			}
			n.Set(settings)
			g.Must(os.Rename(n.ConfigFile, filepath.Join(n.Path("services"), name+".yaml")))
		}
		binaries[n] = ownCopy(t, g, harness.Binary(t))
	}
	for _, n := range g.Nodes {
		cmd := n.Command("run", "-c", n.Path("services"))
		cmd.Path = binaries[n]
		n.StartCommand(cmd)
	}
	g.Wait("every service to have an active and two spares", func() bool {
		time.Sleep(time.Second + time.Duration(count)*5*time.Millisecond) // a reading takes in every service's records
		services := readPool(g).Services
		return len(services) == count && !slices.ContainsFunc(services, func(s pool.Service) bool { return s.Active == "" || s.SpareNodes < 2 })
	})
	return g
}

// readPool is empty if etcd did not answer.
func readPool(g *harness.Group) pool.Pool {
	var r pool.Report
	g.Must(json.Unmarshal([]byte(g.Run("status", "--all", "--json").Stdout), &r))
	return r.Pools[0]
}

func spread(p pool.Pool) string {
	var shares []string
	for _, n := range p.Nodes {
		shares = append(shares, fmt.Sprintf("%s %d", n.Node, n.Holds))
	}
	return strings.Join(shares, ", ")
}

// poolCost is the mean over the hosts. CPU is in percent of a core.
type poolCost struct {
	private, unique, cpu float64
	entries              uint64
	window               time.Duration
	measured             bool
}

func (s *session) watchIdle(g *harness.Group) poolCost {
	c, etcd := poolCost{window: min(s.idle, poolWindow), measured: true}, g.EtcdClient()
	time.Sleep(min(s.warmUp, poolWarmUp))
	entries, _ := etcdProgress(g, etcd)
	began, before := time.Now(), map[*harness.Node]usage{}
	for _, n := range g.Nodes {
		before[n] = usageOf(g, n)
	}
	time.Sleep(c.window)
	hosts := float64(len(g.Nodes))
	for _, n := range g.Nodes {
		u := usageOf(g, n)
		if !slices.Equal(u.pids, before[n].pids) || len(u.pids) != 2 {
			g.Must(fmt.Errorf("want one supervisor and one guard throughout on %s, found processes %v and then %v", n, before[n].pids, u.pids))
		}
		c.private, c.unique = c.private+u.private/hosts, c.unique+u.unique/hosts
		c.cpu += 100 * (u.cpu - before[n].cpu).Seconds() / time.Since(began).Seconds() / hosts
	}
	now, _ := etcdProgress(g, etcd)
	c.entries = now - entries
	return c
}

// poolCosts has what has been measured, by the number of services, since each row compares itself with smaller pools.
var poolCosts sync.Map

func (s *session) poolCost(count int) (c poolCost) {
	if known, ok := poolCosts.Load(count); ok {
		return known.(poolCost)
	}
	ok := s.try(fmt.Sprint(count, " services"), func(t harness.T) { c = s.watchIdle(startPool(t, count, nil)) })
	c.measured = c.measured && ok
	poolCosts.Store(count, c)
	return c
}

func (c poolCost) figures(title string) []figure {
	return []figure{
		{title: title + ", a host's private memory / USS, CPU", value: fmt.Sprintf("%.1f MB / %.1f MB, %.2f %% of a core", c.private/megabyte, c.unique/megabyte, c.cpu)},
		{fmt.Sprintf("%s, etcd writes in %s", title, c.window), fmt.Sprintf("%d raft entries", c.entries), "0", c.entries == 0},
	}
}

func idleServices(s *session, count int) report {
	title, fewer := fmt.Sprint(count, " idle services"), count/10
	one, smaller, c := s.poolCost(1), s.poolCost(fewer), s.poolCost(count)
	if !one.measured || !smaller.measured || !c.measured {
		return unmeasured(title)
	}
	further := float64(count - 1)
	private, unique := (c.private-one.private)/further, (c.unique-one.unique)/further
	memory, cpu := c.private/smaller.private, c.cpu/smaller.cpu
	return report{figures: append(c.figures(title),
		figure{
			title + ", each further one", fmt.Sprintf("%.0f KB / %.0f KB, %.3f %% of a core", private/kilobyte, unique/kilobyte, (c.cpu-one.cpu)/further),
			fmt.Sprintf("≤ %g KB", serviceLimit/kilobyte), private <= serviceLimit,
		},
		figure{
			fmt.Sprintf("%s, growth from %d", title, fewer), fmt.Sprintf("memory × %.1f, CPU × %.1f", memory, cpu),
			fmt.Sprintf("linear: ≤ × %g", 10*growthLimit), max(memory, cpu) <= 10*growthLimit,
		})}
}
