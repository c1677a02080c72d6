package cli

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/fenceagent"
	"baton/internal/store"
)

func listAgents(cfg config.Config, report io.Writer) {
	for _, a := range cfg.Fence.Agents {
		fmt.Fprintf(report, "fence agent %s for %s\n", a.Agent, strings.Join(slices.Sorted(maps.Keys(a.Nodes)), ", "))
	}
}

// powerAnswers keeps what the devices said, so that a folder's services ask each once.
type powerAnswers map[string]powerAnswer

type powerAnswer struct {
	power fenceagent.Power
	err   error
}

func (known powerAnswers) ask(ctx context.Context, a config.FenceAgent, node, dir string) powerAnswer {
	key := fmt.Sprintf("%q %q %v %q %q", dir, a.Agent, a.Timeout, a.AgentParams, a.Nodes[node])
	answer, asked := known[key]
	if !asked {
		answer.power, answer.err = fenceagent.Ask(ctx, a, node, dir)
		known[key] = answer
	}
	return answer
}

// checkDevices asks each agent's device about each node. An outlet that is off counts as a successful
// fence, so one that is off under a node that runs must be some other host's.
func checkDevices(c *cli.Context, cfg config.Config, known powerAnswers, report io.Writer) error {
	if cfg.WitnessOnly || len(cfg.Fence.Agents) == 0 || len(fenceagent.Check(c.Context, cfg).All()) > 0 {
		return nil // faults in the settings have been reported
	}
	var found config.Problems
	running, err := runningNodes(c.Context, cfg)
	if err != nil {
		found = append(found, cfg.Problem(config.AgentsKey, "cannot tell which nodes are running: %v", err))
	}
	for _, node := range running {
		if fenceagent.Lacks(cfg, node) {
			found = append(found, cfg.Problem(config.AgentsKey, "%s", fenceagent.Lacking(control.Clean(node))))
		}
	}
	for i, a := range cfg.Fence.Agents {
		for _, node := range slices.Sorted(maps.Keys(a.Nodes)) {
			problem := func(format string, args ...any) config.Problem {
				return cfg.AgentProblem(i, []string{"nodes", node}, control.Clean(fmt.Sprintf(format, args...)))
			}
			switch answer := known.ask(c.Context, a, node, cfg.Dir); {
			case answer.err != nil && node == cfg.Node: // a controller that shares the host's port is often out of its reach
				printWarnings(c, []string{problem("cannot ask about %s, which only the other nodes need to: %v", node, answer.err).String()})
			case answer.err != nil:
				found = append(found, problem("cannot ask about %s: %v", node, answer.err))
			case answer.power == fenceagent.Untold:
				printWarnings(c, []string{problem("it has no status action, so its settings for %s are untried", node).String()})
			case answer.power == fenceagent.Off && (node == cfg.Node || slices.Contains(running, node)):
				found = append(found, problem("the device says that %s is off, but it is running, so a fence would prove nothing; correct its ip or plug", node))
			default:
				fmt.Fprintf(report, "fence agent %s: %s is %s\n", a.Agent, node, answer.power)
			}
		}
	}
	return found.Err()
}

// runningNodes returns the members that could become active.
func runningNodes(ctx context.Context, cfg config.Config) (nodes []string, err error) {
	client, err := store.Dial(cfg.Etcd, nil)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	records, err := control.New(cfg, client).Read(ctx)
	if err != nil {
		return nil, err
	}
	for _, m := range records.Members {
		if !m.WitnessOnly {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes, nil
}
