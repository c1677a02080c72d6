package cli

import (
	"strings"
	"unicode/utf8"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/status"
)

// maxResets bounds what one command sends to etcd.
const maxResets = 200

// postgresqlGroupCommands are those of `baton postgresql` that act through etcd, from any host.
func postgresqlGroupCommands() []*cli.Command {
	return []*cli.Command{{
		Name:        "set",
		Usage:       "change settings of every server in the group",
		ArgsUsage:   "NAME=VALUE...",
		Description: "One node has PostgreSQL try them first. They overrule postgresql.conf. A value is taken as it is, so it needs only the shell's quotes.",
		Flags:       waitFlags(&cli.StringSliceFlag{Name: "reset", Usage: "take `NAME` out of the group's settings"}),
		Action:      runPostgreSQLSet,
	}, {
		Name:   "show",
		Usage:  "show the group's settings, and which servers need a restart",
		Flags:  settingsFlags(&cli.BoolFlag{Name: "json", Usage: "print JSON"}),
		Action: withGroup(runPostgreSQLShow),
	}, {
		Name:        "restart",
		Usage:       "restart one server, or all in the order that the changed settings need",
		ArgsUsage:   "[NODE]",
		Description: "The primary is restarted in place, and keeps its role. --timeout applies to each server.",
		Flags:       waitFlags(),
		Before: func(c *cli.Context) error {
			if c.NArg() == 1 && c.Args().First() == "" {
				return usageErrorf("NODE is empty; name a node, or leave it out to restart them all")
			}
			if c.NArg() == 0 && c.IsSet("node") {
				return usageErrorf("--node names the node that this command runs on; the one to restart is an argument")
			}
			return wantArgs(c, min(c.NArg(), 1))
		},
		Action: withGroup(func(c *cli.Context, g group) error { return g.do(c, control.RestartDatabase{Node: c.Args().First()}) }),
	}, {
		Name:      "reinit",
		Usage:     "copy a standby's database afresh, and keep the old one",
		ArgsUsage: "NODE --confirm",
		Flags:     waitFlags(&cli.BoolFlag{Name: "confirm", Usage: "the node may be out of sync until the copy is whole"}),
		Before:    func(c *cli.Context) error { return wantArgs(c, 1) },
		Action: withGroup(func(c *cli.Context, g group) error {
			return g.do(c, control.ReinitDatabase{Node: c.Args().First(), Confirm: c.Bool("confirm")})
		}),
	}}
}

func runPostgreSQLSet(c *cli.Context) error {
	request := control.SetDatabase{Set: map[string]string{}, Reset: c.StringSlice("reset")}
	if c.NArg() == 0 && len(request.Reset) == 0 {
		return wantArgs(c, 1)
	}
	if len(request.Reset) > maxResets || len(strings.Join(request.Reset, "")) > maxResets*64 {
		return usageErrorf("--reset takes at most %d names of settings", maxResets)
	}
	for _, arg := range c.Args().Slice() {
		name, value, found := strings.Cut(arg, "=")
		if !found || !utf8.ValidString(arg) {
			return usageErrorf("%.70q is not NAME=VALUE in UTF-8, such as work_mem=64MB", arg)
		}
		request.Set[strings.ToLower(name)] = value
	}
	return withGroup(func(c *cli.Context, g group) error { return g.do(c, request) })(c)
}

func runPostgreSQLShow(c *cli.Context, g group) error {
	s, err := g.Records(c.Context)
	if err != nil {
		return err
	}
	orders, err := g.Orders(c.Context)
	if err != nil {
		return err
	}
	report := status.BuildSettings(s, orders)
	return printReport(c, report, report.Text)
}
