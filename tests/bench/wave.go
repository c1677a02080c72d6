package main

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/sim/lab"
	"baton/internal/status/pool"
	"baton/tests/harness"
)

const powerOffServices, largestPool = 100, 1000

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

// powerOffLargestPool goes by the survivors' logs: a client for each service would cost more than baton does.
func powerOffLargestPool(s *session) (found report) {
	title := fmt.Sprint(largestPool, " services")
	ok := s.try("services-1000-power-off", func(t harness.T) {
		g := startPool(t, largestPool, nil)
		time.Sleep(poolWarmUp)
		before := readPool(g)
		lost := fullest(before)
		victim := g.Node(lost.Node)
		logged := func(text string) (count int) {
			for _, n := range g.Others(victim) {
				count += strings.Count(n.Log(), text)
			}
			return count
		}
		promoted, retired, struck := logged("to=active"), logged("from=active"), time.Now()
		victim.PowerOff()
		g.Wait("every service to be active again", func() bool {
			time.Sleep(200 * time.Millisecond)
			return logged("to=active")-promoted-(logged("from=active")-retired) >= lost.Holds
		})
		found.figures = []figure{
			{title: fmt.Sprintf("%s, power-off of a host with %d: until all are active again", title, lost.Holds), value: brief(time.Since(struck))},
			{title: title + ", terms that the survivors lost meanwhile", value: fmt.Sprint(logged("from=active") - retired)},
			{title: title + ", terms before → after", value: spread(before) + " → " + spread(readPool(g))},
		}
	})
	if !ok {
		return unmeasured(title)
	}
	return found
}
