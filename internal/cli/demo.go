package cli

import (
	"github.com/urfave/cli/v2"

	"baton/internal/sim/demo"
)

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
