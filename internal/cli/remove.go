package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/core"
	"baton/internal/record"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:  "remove",
			Usage: "remove a dead node, or a whole service, from etcd",
			Subcommands: []*cli.Command{{
				Name:      "node",
				Usage:     "forget a node that is gone for good",
				ArgsUsage: "NAME",
				Flags:     settingsFlags(),
				Before:    func(c *cli.Context) error { return wantArgs(c, 1) },
				Action:    withRecords(runRemoveNode),
			}, {
				Name:      "service",
				Usage:     "delete the records, history and shared data of a service that runs nowhere",
				ArgsUsage: "NAME --confirm",
				Flags:     settingsFlags(&cli.BoolFlag{Name: "confirm", Usage: "the history, the shared data and the in-sync set may be lost"}),
				Before:    selectService,
				Action:    withRecords(runRemoveService),
			}},
		}
	})
}

func runRemoveNode(c *cli.Context, g *group, s *record.Snapshot) error {
	node := c.Args().First()
	if !slices.Contains(knownNodes(s), node) {
		return unknownNode(s, node)
	}
	s, err := g.request(c.Context, s, func(s *record.Snapshot) (*record.Change, error) {
		change, err := core.Forget(s, node)
		return change, refusal(s, node, err)
	})
	if err != nil {
		return err
	}
	note := ""
	if s.Term.IsHeld() && (slices.Contains(s.Term.InSync, node) || s.Term.Witness(node) != nil) {
		note = "; the active node drops it from its standbys by itself"
	}
	_, err = fmt.Fprintf(c.App.Writer, "%s is removed%s\n", node, note)
	return err
}

// selectService makes the argument the service, so that it is checked like any other's name.
func selectService(c *cli.Context) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	name := c.Args().First()
	if c.IsSet("service") && c.String("service") != name {
		return usageErrorf("--service names %q and the argument %q; leave --service out", c.String("service"), name)
	}
	if !c.Bool("confirm") {
		return usageErrorf("this deletes the history and shared data of %q and the record of which nodes are in sync, and its terms start again at 1. To go ahead, add --confirm", name)
	}
	return c.Set("service", name)
}

func runRemoveService(c *cli.Context, g *group, s *record.Snapshot) error {
	ctx, cancel := context.WithTimeout(c.Context, etcdTimeout)
	defer cancel()
	for s.Term != nil || s.ControlRev != 0 || len(s.Members) > 0 {
		if err := inUse(s); err != nil {
			return err
		}
		left, err := g.store.Remove(ctx, s, knownNodes(s))
		if err != nil {
			return fmt.Errorf("%w\n%w", err, errUnsettled)
		}
		if s = left; s.Term == nil && s.ControlRev == 0 && len(s.Members) > 0 {
			return errors.New(clean("the records are deleted, but " + s.Members[0].Node + " has just started, and begins the service anew. Stop baton there, and remove the service again"))
		}
	}
	_, err := fmt.Fprintf(c.App.Writer, "service %s is removed\n", g.cfg.Service)
	return err
}

// inUse returns why a service must not be removed, or nil.
func inUse(s *record.Snapshot) error {
	var running []string
	for _, m := range s.Members {
		running = append(running, m.Node)
	}
	if len(running) > 0 {
		return refusal(s, "", fmt.Errorf("baton is still running on %s. Stop it there first", strings.Join(running, ", ")))
	}
	for _, node := range knownNodes(s) {
		if holds(s, node) || s.Term.Suspect(node) != nil {
			return refusal(s, node, core.ErrUnproven)
		}
	}
	return nil
}
