package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"baton/internal/daemon/web"
	"baton/internal/sys/sdnotify"
)

func pingCommand() *cli.Command {
	return &cli.Command{
		Name:        "ping",
		Usage:       "ask the baton on this host for its role; exit 1 if it does not answer",
		Description: "For a container's health check. It needs neither etcd nor http.listen.",
		Flags:       settingsFlags(&cli.BoolFlag{Name: "active", Usage: "also exit 1 unless this node serves"}),
		Action:      runPing,
	}
}

func runPing(c *cli.Context) error {
	if folder, ok := wholeFolder(c); ok && folder.Selected == "" && !c.Bool("active") {
		return pingFolder(c, folder)
	}
	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	report, err := web.AskLocal(c.Context, cfg)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(c.App.Writer, sdnotify.Line(report)); err != nil {
		return err
	}
	if c.Bool("active") && (report.Local == nil || !report.Local.Serving) {
		return exitStatus(exitFailed)
	}
	return nil
}
