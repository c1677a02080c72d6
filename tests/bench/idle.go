package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

func init() {
	register(benchCase{name: "idle", order: 900, company: idlers, run: func(s *session) report { return idle(s, false) }},
		benchCase{name: "gate-idle", order: 901, company: idlers, run: func(s *session) report { return idle(s, true) }})
}

const (
	megabyte    = 1e6
	memoryLimit = 15 * megabyte
	cpuLimit    = 0.5 // percent of a core
)

// idle measures what a group costs while nothing happens.
func idle(s *session, gated bool) (found report) {
	label := "idle"
	if gated {
		label = "gated idle"
	}
	ok := s.try(label, func(t harness.T) {
		opts := batonOptions(t, harness.Settings{"health.standby": nil})
		opts.NoHealthCheck, opts.Gated = false, gated
		r := batonRig(harness.New(t, opts))
		if gated {
			r.hookServers()
		}
		for _, n := range r.Nodes {
			cmd := n.Command("run", "-c", n.ConfigFile)
			cmd.Path = ownCopy(t, r.Group, cmd.Path)
			n.StartCommand(cmd)
		}
		active := r.steady()
		nodes, etcd := []*harness.Node{active, r.Others(active)[0]}, r.EtcdClient()
		time.Sleep(s.warmUp)

		entries, revision := etcdProgress(r.Group, etcd)
		began, before := time.Now(), []usage{usageOf(r.Group, nodes[0]), usageOf(r.Group, nodes[1])}
		time.Sleep(s.idle)
		for i, role := range []string{label + " active", label + " standby"} {
			u := usageOf(r.Group, nodes[i])
			if !slices.Equal(u.pids, before[i].pids) || len(u.pids) != 2 {
				t.Fatalf("want one supervisor and one guard throughout on %s, found processes %v and then %v", nodes[i], before[i].pids, u.pids)
			}
			cpu := 100 * (u.cpu - before[i].cpu).Seconds() / time.Since(began).Seconds()
			found.figures = append(found.figures,
				figure{role + ", private memory", fmt.Sprintf("%.1f MB", u.private/megabyte), fmt.Sprintf("≤ %g MB", memoryLimit/megabyte), u.private <= memoryLimit},
				figure{title: role + ", with pages of the binary: USS / PSS", value: fmt.Sprintf("%.1f MB / %.1f MB", u.unique/megabyte, u.proportional/megabyte)},
				figure{role + ", CPU", fmt.Sprintf("%.2f %% of a core", cpu), fmt.Sprintf("≤ %g %%", cpuLimit), cpu <= cpuLimit})
		}
		if gated && len(active.Tables()) == 0 {
			t.Fatalf("%s has no gate", active)
		}
		entriesNow, revisionNow := etcdProgress(r.Group, etcd)
		found.figures = append(found.figures, figure{
			fmt.Sprintf("%s group, etcd writes in %s", label, s.idle), fmt.Sprintf("%d raft entries, %d revisions", entriesNow-entries, revisionNow-revision),
			"0", entriesNow == entries && revisionNow == revision,
		})
	})
	if !ok {
		return unmeasured(label + " group")
	}
	return found
}

// ownCopy installs the binary on disk for one node. Were it shared with the
// lab's other nodes, its pages would count in nobody's USS.
func ownCopy(t harness.T, g *harness.Group, binary string) string {
	dir, err := os.MkdirTemp("", "baton-bench-")
	g.Must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path := filepath.Join(dir, "baton")
	g.Must(exec.Command("cp", binary, path).Run())
	// Out of the page cache, so that it is read as after a boot.
	file, err := os.Open(path)
	g.Must(err)
	defer file.Close()
	g.Must(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	return path
}

// usage is the sum over all processes of a host. Memory is in bytes.
type usage struct {
	pids                          []int
	cpu                           time.Duration
	private, unique, proportional float64
}

func usageOf(g *harness.Group, n *harness.Node) usage {
	u := usage{pids: n.PIDs()}
	for _, pid := range u.pids {
		var spent unix.Timespec
		g.Must(unix.ClockGettime(int32(^pid<<3|2), &spent)) // the id that clock_getcpuclockid(3) makes
		u.cpu += time.Duration(spent.Nano())
		rollup, err := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
		g.Must(err)
		bytes := map[string]float64{}
		for line := range strings.Lines(string(rollup)) {
			var name string
			var size float64
			if _, err := fmt.Sscanf(line, "%s %f kB", &name, &size); err == nil {
				bytes[name] = size * 1024
			}
		}
		if bytes["Pss:"] == 0 {
			g.Must(fmt.Errorf("no memory figures for process %d in %q", pid, rollup))
		}
		u.private += bytes["Anonymous:"] + bytes["Swap:"]
		u.unique += bytes["Private_Clean:"] + bytes["Private_Dirty:"] + bytes["Swap:"]
		u.proportional += bytes["Pss:"] + bytes["SwapPss:"]
	}
	return u
}

// etcdProgress returns the raft index, which also counts writes that change no key, and the revision.
func etcdProgress(g *harness.Group, etcd *clientv3.Client) (entries uint64, revision int64) {
	status, err := etcd.Status(g.Context(), g.EtcdLeader().Endpoint)
	g.Must(err)
	return status.RaftIndex, status.Header.Revision
}
