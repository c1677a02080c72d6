package cli

import (
	"cmp"
	"fmt"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/record"
)

func switchoverCommand() *cli.Command {
	return &cli.Command{
		Name:  "switchover",
		Usage: "move the role to another node, on purpose",
		Description: "Checks first, and leaves the active node alone if the target cannot take the role. " +
			"If the target fails to promote, the role goes back and the command fails.",
		Flags: waitFlags(
			&cli.StringFlag{Name: "to", Usage: "the `NODE` to move to", DefaultText: "the best one"},
			&cli.BoolFlag{Name: "force", Usage: "even if the target is out of sync, losing the writes that it lacks"},
		),
		Action: withGroup(runSwitchover),
	}
}

func runSwitchover(c *cli.Context, g group) error {
	var mistake error
	switch to := c.String("to"); {
	case to == "" && c.IsSet("to"):
		mistake = usageErrorf("--to is empty; name a node or leave the option out")
	case to == "" && c.IsSet("node"):
		mistake = usageErrorf("--node names the node that this command runs on; the target is named with --to NODE")
	default:
		return g.do(c, control.Switchover{To: to, Force: c.Bool("force")})
	}
	_, err := g.Records(c.Context) // a service that cannot be found is reported first
	return cmp.Or(err, mistake)
}

func maintenanceCommand() *cli.Command {
	return &cli.Command{
		Name:      "maintenance",
		Usage:     "drain a node and keep the role off it, also across reboots",
		ArgsUsage: "NODE on|off",
		Description: "A node that was drained of the role gets it back afterwards, unless it was moved by hand meanwhile. " +
			"With --all its services spread over the other nodes, and one that fits nowhere stays.",
		Flags:  poolFlags(),
		Before: func(c *cli.Context) error { return wantChoice(c, 2, "on", "off") },
		Action: oneOrAll(func(c *cli.Context) control.Request {
			return control.Maintenance{Node: c.Args().First(), On: c.Args().Get(1) == "on"}
		}),
	}
}

func setCommand() *cli.Command {
	return &cli.Command{
		Name:      "set",
		Usage:     "set the requested state of the service",
		ArgsUsage: "started|stopped|disabled|ignored",
		Description: "started:  keep one node active\n" +
			"stopped:  keep none active, but still fence a node that fails\n" +
			"disabled: keep none active, and fence nobody; the only way out of the error state\n" +
			"ignored:  leave the service and its address as they are",
		Flags:  waitFlags(),
		Before: func(c *cli.Context) error { return wantChoice(c, 1, "started", "stopped", "disabled", "ignored") },
		Action: withGroup(func(c *cli.Context, g group) error {
			return g.do(c, control.SetState{State: record.State(c.Args().First())})
		}),
	}
}

func pauseCommand() *cli.Command {
	return &cli.Command{
		Name:   "pause",
		Usage:  "freeze the group: no hook runs and nothing fails over, and baton can be stopped or upgraded",
		Flags:  poolFlags(),
		Action: oneOrAll(func(*cli.Context) control.Request { return control.Pause{} }),
	}
}

func resumeCommand() *cli.Command {
	return &cli.Command{
		Name:   "resume",
		Usage:  "thaw a paused group",
		Flags:  poolFlags(),
		Action: oneOrAll(func(*cli.Context) control.Request { return control.Resume{} }),
	}
}

func fenceCommand() *cli.Command {
	return &cli.Command{
		Name:      "fence",
		Usage:     "vouch that a node is off, so that another may take over",
		ArgsUsage: "NODE --confirm",
		Flags:     settingsFlags(&cli.BoolFlag{Name: "confirm", Usage: "you have made sure that the node is off"}),
		Action:    withGroup(runFence),
	}
}

func runFence(c *cli.Context, g group) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	return g.do(c, control.Fence{Node: c.Args().First(), Confirm: c.Bool("confirm")})
}

func removeCommand() *cli.Command {
	return &cli.Command{
		Name:  "remove",
		Usage: "remove a dead node, or a whole service, from etcd",
		Subcommands: []*cli.Command{{
			Name:      "node",
			Usage:     "forget a node that is gone for good",
			ArgsUsage: "NAME",
			Flags:     settingsFlags(),
			Before:    func(c *cli.Context) error { return wantArgs(c, 1) },
			Action:    withGroup(func(c *cli.Context, g group) error { return g.do(c, control.RemoveNode{Node: c.Args().First()}) }),
		}, {
			Name:      "service",
			Usage:     "delete the records, history and shared data of a service that runs nowhere",
			ArgsUsage: "NAME --confirm",
			Flags:     settingsFlags(&cli.BoolFlag{Name: "confirm", Usage: "the history, the shared data and the in-sync set may be lost"}),
			Before:    selectService,
			Action:    withGroup(func(c *cli.Context, g group) error { return g.do(c, control.RemoveService{}) }),
		}},
	}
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

// waitFlags are those of a command that waits for the group to carry out a request.
func waitFlags(own ...cli.Flag) []cli.Flag {
	return settingsFlags(append(own, &cli.StringFlag{
		Name: "timeout", Usage: "wait at most `DURATION` for the result; 0 only makes the request",
		DefaultText: "30s plus the timeouts of the role hooks; 0 in a hook",
	})...)
}

// setTimeout applies --timeout.
func (g group) setTimeout(c *cli.Context) (err error) {
	if text := c.String("timeout"); c.IsSet("timeout") {
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			text += "s"
		}
		g.Timeout, err = time.ParseDuration(text)
		if err != nil || g.Timeout < 0 {
			return usageErrorf("--timeout needs a duration such as 30s or 2m, not %q", c.String("timeout"))
		}
	} else if g.hook() != "" {
		g.Timeout = 0 // a node runs one hook at a time, so the result may be waiting for the caller
	}
	return nil
}

// do makes a request, and prints its progress and its result.
func (g group) do(c *cli.Context, request control.Request) error {
	g.OnProgress = func(p control.Progress) { fmt.Fprintln(c.App.ErrWriter, "baton: waiting:", p.WaitingFor) }
	result, err := g.Do(c.Context, request)
	if err == nil {
		_, err = fmt.Fprintln(c.App.Writer, result.Text)
	}
	return err
}
