package cli

import (
	"context"
	"fmt"
	"io"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
)

func rebalanceCommand() *cli.Command {
	return &cli.Command{
		Name:  "rebalance",
		Usage: "even the pool out, with the fewest planned moves",
		Description: "Each move is a switchover, and interrupts its service. None goes to a lower priority, to a node that is " +
			"out of sync or in maintenance, or beyond a node's memory. Paused services stay. If it is interrupted, run it again.",
		Flags: settingsFlags(
			&cli.BoolFlag{Name: "dry-run", Usage: "only show the moves"}, parallelFlag(),
			&cli.StringFlag{Name: "timeout", Usage: "wait at most `DURATION` for each move", DefaultText: "30s plus the timeouts of the role hooks"},
		),
		Action: runRebalance,
	}
}

func runRebalance(c *cli.Context) error {
	g := group{&control.Group{}}
	if err := g.setTimeout(c); err != nil {
		return err
	}
	if c.IsSet("timeout") && g.Timeout == 0 {
		return usageErrorf("--timeout cannot be 0 here, because a move may need the room that another leaves; --dry-run only shows the moves")
	}
	return steerPools(c, func(ctx context.Context, p *control.Pool) ([]control.Task, error) {
		plan, err := p.Rebalance(ctx)
		if err == nil {
			err = printRebalancing(c.App.Writer, plan, c.Bool("dry-run"))
		}
		if c.Bool("dry-run") {
			return nil, err
		}
		return plan.Tasks, err
	})
}

func printRebalancing(out io.Writer, plan control.Rebalancing, dry bool) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if len(plan.Moves) == 0 {
		fmt.Fprintln(w, "Nothing to move: the pool is as even as it can be made.")
	} else {
		fmt.Fprintln(w, "SERVICE\tFROM\tTO")
	}
	for _, move := range plan.Moves {
		fmt.Fprintf(w, "%s\t%s\t%s\n", control.Clean(move.Service), control.Clean(move.From), control.Clean(move.To))
	}
	fmt.Fprintln(w, "\nNODE\tHOLDS\tAFTERWARDS")
	for _, n := range plan.Nodes {
		fmt.Fprintf(w, "%s\t%d\t%d\n", control.Clean(n.Node), n.Before, n.After)
	}
	if len(plan.Fixed) > 0 {
		fmt.Fprintf(w, "\nCannot be moved: %s. Each is paused, drained or on the move, or has no fit node in sync with as high a priority.\n", someOf(plan.Fixed))
	}
	if dry && len(plan.Moves) > 0 {
		fmt.Fprintln(w, "\nNothing was moved. To go ahead, leave out --dry-run.")
	} else if len(plan.Moves) > 0 {
		fmt.Fprintln(w)
	}
	return w.Flush()
}
