package cli

import (
	"errors"
	"fmt"
	"os"
	"strconv"

	"github.com/urfave/cli/v2"

	"baton/internal/core"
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
		case err != nil && c.Bool("wait") && isOutage(err):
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
		case c.Bool("wait") && g.holdsUp(s):
			return true, fmt.Errorf("nobody can serve until this %s hook has ended, so it must not wait for that; BATON_ACTIVE names the node that is taking over, if any", g.hook())
		case c.Bool("wait"):
			return false, nil
		}
		if err := g.exists(c.Context, s); err != nil {
			return true, err
		}
		return true, errors.New("nobody is serving. " + clean(status.Blocked(s)))
	})
}

// holdsUp reports whether the caller is a hook that the takeover in s is waiting for.
func (g *group) holdsUp(s *record.Snapshot) bool {
	hook := core.Hook(g.hook())
	return (hook == core.BecomeActive || hook == core.TriggerFence) && holds(s, os.Getenv("BATON_NODE")) &&
		os.Getenv("BATON_TERM") == strconv.FormatUint(s.Term.Number, 10) && s.Locked()
}
