package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"baton/internal/preflight"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:  "check",
			Usage: "validate the settings, hooks, interface and privileges, changing nothing",
			Flags: settingsFlags(
				&cli.BoolFlag{Name: "print", Usage: "print the effective settings, defaults included, as YAML"},
			),
			Action: runCheck,
		}
	})
}

func runCheck(c *cli.Context) error {
	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	report := c.App.Writer
	if c.Bool("print") {
		if _, err := fmt.Fprint(c.App.Writer, cfg.YAML()); err != nil {
			return err
		}
		report = c.App.ErrWriter // so that the output is a usable file
	}
	printWarnings(c, cfg.Warnings())
	addresses, err := preflight.Check(cfg)
	if err != nil {
		return err
	}
	for _, address := range addresses {
		fmt.Fprintln(report, "floating address", address)
	}
	fmt.Fprintf(report, "ok: node %s can run service %s\n", cfg.Node, cfg.Service)
	return nil
}
