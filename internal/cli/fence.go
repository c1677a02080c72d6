package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:      "fence",
			Usage:     "vouch that a node is off, so that another may take over",
			ArgsUsage: "NODE --confirm",
			Flags:     settingsFlags(&cli.BoolFlag{Name: "confirm", Usage: "you have made sure that the node is off"}),
			Action:    withGroup(runFence),
		}
	})
}

func runFence(c *cli.Context, g *group) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	node := c.Args().First()
	if !c.Bool("confirm") {
		return usageErrorf("this tells the group that %s is off; if it is not, two nodes may be active at once. Make sure, then add --confirm", node)
	}
	// The operator vouches for the node as it is now, and not for a term that it may win later.
	var first *record.Snapshot
	var began time.Time
	var raftTerm uint64
	return follow.Each(c.Context, g.store, func(s *record.Snapshot, err error) (bool, error) {
		if err != nil {
			return true, err
		}
		if first == nil {
			if err := g.exists(c.Context, s); err != nil {
				return true, err
			}
			if first = s; !slices.Contains(knownNodes(s), node) {
				return true, unknownNode(s, node)
			}
		}
		if s.RaftTerm != raftTerm || began.IsZero() { // an election in etcd starts every lease afresh
			raftTerm, began = s.RaftTerm, time.Now()
		}
		change := core.ConfirmOff(s, node)
		if change == nil {
			result := "%s is recorded as stopped; nothing waits for it\n"
			if s == first {
				result = "nothing waits for %s to be proven stopped, so nothing was changed\n"
			}
			_, err := fmt.Fprintf(c.App.Writer, result, node)
			return true, err
		}
		if holds(s, node) {
			if !holds(first, node) || s.Term.Number != first.Term.Number {
				return true, fmt.Errorf("%s has just begun term %d, so it is not off; nothing was changed", node, s.Term.Number)
			}
			// A dead holder's lease runs out. One that keeps it is alive, whatever the operator thinks.
			if m := s.Member(node); m != nil && m.Instance == s.Term.Holder.Instance {
				if time.Since(began) > m.Timings.LeaseLife() {
					return true, fmt.Errorf("%s is not off: it holds term %d and still renews its lease in etcd; nothing was changed. Stop baton there, or power it off", node, s.Term.Number)
				}
				return false, nil
			}
		}
		ctx, cancel := context.WithTimeout(c.Context, etcdTimeout)
		defer cancel()
		_, err = g.store.WriteTerm(ctx, change, 0)
		if err != nil {
			return true, fmt.Errorf("%w\n%w", err, errUnsettled)
		}
		return false, nil // the next snapshot shows whether it took
	})
}

func holds(s *record.Snapshot, node string) bool {
	return s.Term.IsHeld() && s.Term.Holder.Node == node
}

// knownNodes returns every name in the records, running or not.
func knownNodes(s *record.Snapshot) []string {
	names := slices.Clone(s.Control.Maintenance)
	for _, m := range s.Members {
		names = append(names, m.Node)
	}
	if t := s.Term; t != nil {
		names = append(append(names, t.Holder.Node), t.InSync...)
		for _, suspect := range slices.Concat(t.Unproven, t.Presumed) {
			names = append(names, suspect.Node)
		}
		if t.Home != "" {
			names = append(names, t.Home)
		}
		for _, w := range t.Witnesses {
			names = append(names, w.Node)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func unknownNode(s *record.Snapshot, node string) error {
	names := knownNodes(s)
	if len(names) == 0 {
		return fmt.Errorf("there is no node %q: this service has no nodes in etcd", node)
	}
	return fmt.Errorf("there is no node %q; the nodes are: %s", node, clean(strings.Join(names, ", ")))
}
