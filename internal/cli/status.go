package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/lease"
	"baton/internal/status"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "status",
			Usage:  "show who is active, every member, and why when nobody is",
			Flags:  settingsFlags(&cli.BoolFlag{Name: "json", Usage: "print JSON"}),
			Action: withGroup(runStatus),
		}
	})
}

func runStatus(c *cli.Context, g *group) error {
	snapshot, err := g.read(c.Context)
	if err != nil {
		return err
	}
	report := status.Build(g.cfg.Service, snapshot)
	if g.outOfSpace(c.Context) {
		trouble := lease.ErrNoSpace.Error() + ". No failover is possible until then."
		report.Warnings = append(report.Warnings, trouble)
		if report.Active == "" {
			report.Blocked = trouble + " " + report.Blocked
		}
	}
	if c.Bool("json") {
		out := json.NewEncoder(c.App.Writer)
		out.SetEscapeHTML(false)
		out.SetIndent("", "  ")
		return out.Encode(report)
	}
	_, err = fmt.Fprint(c.App.Writer, report.Text())
	return err
}

func (g *group) outOfSpace(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	alarms, _ := g.client.Alarms(ctx) // the report stands without them
	return slices.Contains(alarms, lease.AlarmNoSpace)
}
