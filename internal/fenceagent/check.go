package fenceagent

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"baton/internal/config"
	"baton/internal/sys/printable"
)

// Findings is what would keep the agents from fencing.
type Findings struct {
	// Wrong are faults of the settings.
	Wrong config.Problems
	// NotReady are faults of the host, which may pass: an agent or a secret that is missing, or that hangs.
	NotReady config.Problems
}

// All returns both kinds.
func (f Findings) All() config.Problems { return slices.Concat(f.Wrong, f.NotReady) }

// Check holds the settings against each agent's metadata, and reads the secrets. It asks no device.
func Check(ctx context.Context, cfg config.Config) (all Findings) {
	if Lacks(cfg, cfg.Node) {
		all.Wrong = append(all.Wrong, cfg.Problem(config.AgentsKey, "nodes lacks this node, %s, so nobody could fence it; add it, or correct node", cfg.Node))
	}
	found := make([]Findings, len(cfg.Fence.Agents))
	var checks sync.WaitGroup
	for i := range found {
		checks.Go(func() { found[i] = checkAgent(ctx, cfg, i) })
	}
	checks.Wait()
	for _, f := range found {
		all.Wrong, all.NotReady = append(all.Wrong, f.Wrong...), append(all.NotReady, f.NotReady...)
	}
	return all
}

// Lacks reports whether there are agents, and none of them is for this node.
func Lacks(cfg config.Config, node string) bool {
	return len(cfg.Fence.Agents) > 0 && !cfg.Fence.Covers(node)
}

// Lacking says what follows for another member that Lacks reports.
func Lacking(node string) string {
	return fmt.Sprintf("nodes lacks the member %s, so no agent can fence it from here; add it, and send SIGHUP", node)
}

func checkAgent(ctx context.Context, cfg config.Config, index int) (f Findings) {
	report := func(to *config.Problems, place []string, cause string) {
		// What all nodes have in common is reported once.
		if p := cfg.AgentProblem(index, place, printable.Clean(cause, 1024)); !slices.Contains(*to, p) {
			*to = append(*to, p)
		}
	}
	a := cfg.Fence.Agents[index]
	m, err := describe(ctx, a.Agent, cfg.Dir)
	if err != nil {
		report(&f.NotReady, []string{"agent"}, err.Error())
		return f
	}
	if err := m.refusal(); err != nil {
		report(&f.Wrong, []string{"agent"}, err.Error())
		return f
	}
	read := map[string]bool{}
	for _, node := range slices.Sorted(maps.Keys(a.Nodes)) {
		given, faults := resolve(a, node, m)
		for _, fault := range append(faults, twins(a, node, m)...) {
			report(&f.Wrong, fault.place, fault.cause)
		}
		for _, name := range slices.Sorted(maps.Keys(given)) {
			if s := given[name]; s.inFile && !read[s.value] {
				read[s.value] = true
				if _, err := readSecret(ctx, s, cfg.Dir); err != nil {
					report(&f.NotReady, s.place, err.Error())
				}
			}
		}
	}
	return f
}
