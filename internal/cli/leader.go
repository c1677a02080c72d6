package cli

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"syscall"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

func leaderCommand() *cli.Command {
	return &cli.Command{
		Name:  "leader",
		Usage: "print the active node's name; exit 1 if there is none",
		Flags: settingsFlags(
			&cli.BoolFlag{Name: "wait", Usage: "wait until a node is active"},
			&cli.BoolFlag{Name: "demand", Usage: "ask for a service that has takeover: on_demand, and wait for an active node that is alive"},
			&cli.BoolFlag{Name: "watch", Usage: "print a line for each change: the node or -, the term, and stale while etcd is away"},
			&cli.BoolFlag{Name: "json", Usage: "print the node, the term and whether they are stale as a line of JSON"},
		),
		Action: withGroup(runLeader),
	}
}

func runLeader(c *cli.Context, g group) error {
	if c.Bool("watch") && (c.Bool("wait") || c.Bool("demand")) {
		return usageErrorf("--watch cannot be combined with --wait or --demand; run those as a command of their own")
	}
	f := follow.Start(g.Store)
	defer f.Stop()
	if c.Bool("watch") {
		return watchLeader(c, f)
	}
	v, err := g.findLeader(c, f)
	if err != nil {
		return err
	}
	return printLeader(c, v)
}

func (g group) findLeader(c *cli.Context, f *follow.Follower) (*follow.View, error) {
	warned := false
	keepWaiting := func(v *follow.View) error {
		switch {
		case v.Err == nil && g.holdsUp(v.Records) && v.Node == "":
			return fmt.Errorf("nobody can serve until this %s hook has ended, so it must not wait for that; BATON_ACTIVE names the node that is taking over, if any", g.hook())
		case !follow.Passing(v.Err):
			return v.Err
		case !warned: // a script that waits at boot may start before etcd does
			printWarnings(c, []string{"still waiting: " + v.Err.Error()})
			warned = true
		}
		return nil
	}
	if c.Bool("demand") {
		return f.Demand(c.Context, keepWaiting)
	}
	for v := range f.Views(c.Context) {
		switch {
		case v.Err == nil && v.Node != "":
			return v, nil
		case c.Bool("wait"):
			if err := keepWaiting(v); err != nil {
				return nil, err
			}
		case v.Err != nil:
			return nil, v.Err
		default:
			return nil, cmp.Or(g.Exists(c.Context, v.Records), errors.New("nobody is serving. "+control.Clean(status.Blocked(v.Records))))
		}
	}
	return nil, f.Ended(c.Context)
}

func watchLeader(c *cli.Context, f *follow.Follower) error {
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	for v := range f.Changes(ctx) {
		if v.Err != nil {
			if v.Records == nil && !follow.Passing(v.Err) {
				return v.Err
			}
			printWarnings(c, []string{control.Clean(v.Err.Error())})
		}
		if err := printLeader(c, v); err != nil {
			return err
		}
	}
	return nil
}

// leaderLine is `baton leader --json`. Fields may be added, but none changed.
type leaderLine struct {
	Node  string `json:"node"`
	Term  uint64 `json:"term"`
	Stale bool   `json:"stale"`
}

func printLeader(c *cli.Context, v *follow.View) error {
	if c.Bool("json") {
		return json.NewEncoder(c.App.Writer).Encode(leaderLine{Node: v.Node, Term: v.Term, Stale: v.Err != nil})
	}
	line := cmp.Or(control.Clean(v.Node), "-") // no node's name starts with a dash
	if c.Bool("watch") {
		line += " " + strconv.FormatUint(v.Term, 10)
	}
	if v.Err != nil {
		line += " stale"
	}
	_, err := fmt.Fprintln(c.App.Writer, line)
	return err
}

// holdsUp reports whether the caller is a hook that the takeover in s is waiting for.
func (g group) holdsUp(s *record.Snapshot) bool {
	hook := core.Hook(g.hook())
	ownTerm := s.Term.IsHeld() && s.Term.Holder.Node == os.Getenv("BATON_NODE") && os.Getenv("BATON_TERM") == strconv.FormatUint(s.Term.Number, 10)
	return (hook == core.BecomeActive || hook == core.TriggerFence || hook == core.DataChanged) && ownTerm && s.Locked()
}
