package pool

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"baton/internal/config"
	"baton/internal/status"
	"baton/internal/sys/printable"
)

// maxCell keeps a service to a line or two of a terminal. `status --service` has it all.
const maxCell = 300

// Text lays the report out for a person. A pool that could not be read is left to the caller.
func (r Report) Text() string {
	var parts []string
	for _, p := range r.Pools {
		if p.Error == "" {
			parts = append(parts, p.text(len(r.Pools) > 1))
		}
	}
	return strings.Join(parts, "\n")
}

func (p Pool) text(withEndpoints bool) string {
	where := p.Prefix
	if withEndpoints {
		where += " at " + strings.Join(p.Endpoints, ", ")
	}
	if len(p.Services) == 0 {
		return fmt.Sprintf("There is no service under %s. Start `baton run` on each node, or check `etcd.prefix`.\n", where)
	}
	served := 0
	services := [][]string{{"SERVICE", "ACTIVE", "TERM", "SPARE NODES", "CAN FAIL", "WARNINGS", "PROBLEM"}}
	for _, s := range p.Services {
		if s.Active != "" {
			served++
		}
		services = append(services, []string{
			s.Service, cmp.Or(s.Active, "-"), strconv.FormatUint(s.Term, 10), strconv.Itoa(s.SpareNodes), strconv.Itoa(s.FailuresTolerated), strconv.Itoa(len(s.Warnings)), s.Problem,
		})
	}

	nodes := [][]string{{"NODE", "HOLDS", "RUNS", "CPU", "MEMORY"}}
	for _, n := range p.Nodes {
		nodes = append(nodes, []string{
			n.Node, strconv.Itoa(n.Holds), strconv.Itoa(n.Runs),
			share(n.Used.MilliCPU, n.Capacity.MilliCPU, config.ShowCores), share(n.Used.Memory, n.Capacity.Memory, config.ShowSize),
		})
	}
	etcd := ""
	if p.Etcd != nil {
		etcd = printable.Clean(p.Etcd.Summary, maxCell) + "\n"
	}
	return fmt.Sprintf("Serving under %s: %d of %d.\n%s\n%s\n%s", where, served, len(p.Services), etcd, status.Table(services, maxCell), status.Table(nodes, maxCell))
}

func share(used, capacity int64, show func(int64) string) string {
	switch {
	case capacity != 0 && used == 0:
		return "0 of " + show(capacity)
	case capacity != 0:
		return show(used) + " of " + show(capacity)
	case used != 0:
		return show(used)
	}
	return "-"
}
