package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"baton/internal/sim"
	"baton/internal/sim/demo"
)

func simulateCommand() *cli.Command {
	return &cli.Command{
		Name:      "simulate",
		Usage:     "play a scenario of faults in virtual time, and print the group's timeline",
		ArgsUsage: "FILE | --seed N | --language",
		Description: "Runs baton's own decisions against model hosts and a model etcd, and touches nothing real. A scenario reads:\n\n" +
			"  nodes a b c\n  set failover_timeout 1s\n  at 5s power-off a\n  at 20s expect serving b\n\n" +
			"Exits 1 if an expectation is not met or a promise is broken.",
		Flags: []cli.Flag{&cli.Uint64Flag{
			Name: "seed", Value: 1,
			Usage: "alone, replay random schedule `N`; with a file, vary its latencies, clock drift and ties",
		}, &cli.BoolFlag{Name: "language", Usage: "list every setting, fault, command, expectation and check of a scenario"}},
		Action: runSimulate,
	}
}

func runSimulate(c *cli.Context) error {
	if c.Bool("language") {
		_, err := fmt.Fprint(c.App.Writer, sim.Language)
		return err
	}
	result, err := simulation(c)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprint(c.App.Writer, result); err != nil {
		return err
	}
	return result.Err()
}

func simulation(c *cli.Context) (sim.Result, error) {
	if c.NArg() == 0 && c.IsSet("seed") {
		return sim.Random(c.Uint64("seed"), true), nil
	}
	if err := wantArgs(c, 1); err != nil {
		return sim.Result{}, err
	}
	scenario, err := sim.Load(c.Args().First())
	if err != nil {
		return sim.Result{}, usageError{err}
	}
	return scenario.Run(c.Uint64("seed")), nil
}

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "watch a group of three fail over, all on this machine",
		Description: "Runs etcd, three nodes and a client on a private network, stops the active node, cuts the next one off, " +
			"and prints what happened. It needs no configuration or privileges, touches none of this machine's " +
			"interfaces, and ends by itself within 45 seconds.",
		Action: func(c *cli.Context) error { return demo.Run(c.Context, c.App.Writer) },
	}
}
