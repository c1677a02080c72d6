package main

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/sim/lab"
	"baton/internal/status/pool"
	"baton/tests/harness"
)

const powerOffServices, largestPool = 100, 1000

// aftermath is how long a pool is watched after a power-off.
const aftermath = 15 * time.Second

func init() {
	register(benchCase{name: "services-power-off", order: 920, run: powerOffPool},
		benchCase{name: "services-1000-power-off", order: 921, run: powerOffLargestPool})
}

func fullest(p pool.Pool) pool.Node {
	return slices.MaxFunc(p.Nodes, func(a, b pool.Node) int { return a.Holds - b.Holds })
}

// powerOffPool strikes the host that holds the most addresses.
func powerOffPool(s *session) (found report) {
	title := fmt.Sprint(powerOffServices, " services with addresses")
	ok := s.try("services-power-off", func(t harness.T) {
		addresses := make([]netip.Addr, powerOffServices)
		for i := range addresses {
			addresses[i] = lab.Floating4(i)
		}
		g := startPool(t, len(addresses), addresses)
		found.figures = s.watchIdle(g).figures(title + ", idle")
		before := readPool(g)
		victim := g.Node(fullest(before).Node)

		clients, history := map[netip.Addr]*lab.Client{}, g.History()
		for _, addr := range addresses {
			if slices.Contains(history.Holders(addr), victim.Name) {
				client, err := g.Operator.StartClient(addr, 25*time.Millisecond)
				g.Must(err)
				defer client.Stop()
				clients[addr] = client
			}
		}
		all := func(holds func(host string) bool) func() bool {
			return func() bool {
				return !slices.ContainsFunc(slices.Collect(maps.Values(clients)), func(c *lab.Client) bool { return !holds(c.Latest().Host) })
			}
		}
		g.Wait("every client's first answer", all(func(host string) bool { return host == victim.Name }))
		struck := time.Now()
		victim.PowerOff()
		g.Wait("other nodes to answer every client", all(func(host string) bool { return host != victim.Name }))
		var outages []time.Duration
		for _, client := range clients {
			gaps := client.Outages()
			if len(gaps) == 0 {
				t.Fatalf("a client saw no outage")
			}
			outages = append(outages, gaps[len(gaps)-1].End.Sub(struck))
		}
		limit, last := config.Default().FailoverTimeout+time.Second, percentile(outages, 100)
		found.figures = append(found.figures,
			figure{
				fmt.Sprintf("%s, power-off of a host with %d: median / last to serve again", title, len(clients)),
				brief(percentile(outages, 50)) + " / " + brief(last), "≤ " + brief(limit), last <= limit,
			},
			figure{title: title + ", terms before → after", value: spread(before) + " → " + spread(readPool(g))})
	})
	if !ok {
		return unmeasured(title)
	}
	return found
}

// logTail counts the role changes in a node's log. It reads each line once, so that watching takes little from the hosts.
type logTail struct {
	lines             *bufio.Reader
	partial           string
	promoted, retired int
}

func tailLog(t harness.T, g *harness.Group, n *harness.Node) *logTail {
	file, err := os.Open(n.LogFile)
	g.Must(err)
	t.Cleanup(func() { file.Close() })
	_, err = file.Seek(0, io.SeekEnd)
	g.Must(err)
	return &logTail{lines: bufio.NewReader(file)}
}

func (l *logTail) catchUp() {
	for {
		text, err := l.lines.ReadString('\n')
		if l.partial += text; err != nil {
			return
		}
		l.promoted += strings.Count(l.partial, "to=active")
		l.retired += strings.Count(l.partial, "from=active")
		l.partial = ""
	}
}

// work is what the survivors and etcd have done since they started.
type work struct {
	baton, etcd time.Duration // of CPU
	entries     uint64        // in etcd's log
}

func workDone(g *harness.Group, etcd *clientv3.Client, survivors []*harness.Node) (w work) {
	for _, n := range survivors {
		w.baton += cpuTime(g, n.Host)
	}
	for _, m := range g.Etcd.Members {
		w.etcd += cpuTime(g, m.Host)
	}
	status, err := etcd.Status(g.Context(), g.Etcd.Members[0].Endpoint)
	g.Must(err)
	w.entries = status.RaftIndex
	return w
}

func cpuTime(g *harness.Group, h *lab.Host) (total time.Duration) {
	pids, err := h.PIDs()
	g.Must(err)
	for _, pid := range pids {
		var spent unix.Timespec
		g.Must(unix.ClockGettime(int32(^pid<<3|2), &spent)) // the id that clock_getcpuclockid(3) makes
		total += time.Duration(spent.Nano())
	}
	return total
}

// powerOffLargestPool goes by the survivors' logs: a client for each service would cost more than baton does.
func powerOffLargestPool(s *session) (found report) {
	title := fmt.Sprint(largestPool, " services")
	ok := s.try("services-1000-power-off", func(t harness.T) {
		g := startPool(t, largestPool, nil)
		time.Sleep(poolWarmUp)
		before, etcd := readPool(g), g.EtcdClient()
		lost := fullest(before)
		victim := g.Node(lost.Node)
		survivors := g.Others(victim)
		var logs []*logTail
		for _, n := range survivors {
			logs = append(logs, tailLog(t, g, n))
		}
		changes := func() (promoted, retired int) {
			for _, l := range logs {
				l.catchUp()
				promoted, retired = promoted+l.promoted, retired+l.retired
			}
			return promoted, retired
		}
		began, struck := workDone(g, etcd, survivors), time.Now()
		victim.PowerOff()
		g.Wait("every service to be active again", func() bool {
			time.Sleep(20 * time.Millisecond)
			promoted, retired := changes()
			return promoted-retired >= lost.Holds
		})
		took, limit := time.Since(struck), config.Default().FailoverTimeout+2*time.Second
		// The dead host's lease runs out, and it leaves the in-sync sets, only after the failover. That may cost terms too.
		time.Sleep(max(aftermath-took, config.Default().LeaseTTL))
		ended, window := workDone(g, etcd, survivors), time.Since(struck).Round(time.Second)
		_, retired := changes()
		found.figures = []figure{
			{fmt.Sprintf("%s, power-off of a host with %d: until all are active again", title, lost.Holds), brief(took), "≤ " + brief(limit), took <= limit},
			{fmt.Sprintf("%s, terms that the survivors lost in the %s after it", title, window), fmt.Sprint(retired), "0", retired == 0},
			{
				title: title + ", CPU of the survivors / of etcd, and etcd's writes, in that time",
				value: fmt.Sprintf("%s / %s, %d raft entries", brief(ended.baton-began.baton), brief(ended.etcd-began.etcd), ended.entries-began.entries),
			},
			{title: title + ", terms before → after", value: spread(before) + " → " + spread(readPool(g))},
		}
	})
	if !ok {
		return unmeasured(title)
	}
	return found
}
