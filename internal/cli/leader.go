package cli

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/status"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "leader",
			Usage:  "print the active node's name; exit 1 if there is none",
			Flags:  settingsFlags(&cli.BoolFlag{Name: "wait", Usage: "wait until a node is active"}),
			Action: withGroup(runLeader),
		}
	})
}

func runLeader(c *cli.Context, g *group) error {
	warned := false
	return g.follow(c.Context, func(s *record.Snapshot, err error) (bool, error) {
		switch {
		case err != nil && c.Bool("wait") && (errors.Is(err, lease.ErrUnreachable) || errors.Is(err, lease.ErrNoLeader)):
			// A script that waits at boot may start before etcd does.
			if !warned {
				printWarnings(c, []string{"still waiting: " + err.Error()})
			}
			warned = true
			return false, nil
		case err != nil:
			return true, err
		case s.Active() != "":
			_, err := fmt.Fprintln(c.App.Writer, s.Active())
			return true, err
		case c.Bool("wait"):
			return false, nil
		}
		return true, errors.New("nobody is serving. " + status.Build(g.cfg.Service, s).Blocked)
	})
}
