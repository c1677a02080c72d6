package cli

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/cli/setup/keepalived"
	"baton/internal/config"
)

func importCommand() *cli.Command {
	return &cli.Command{
		Name:  "import",
		Usage: "turn another tool's configuration into baton's",
		Subcommands: []*cli.Command{{
			Name:      "keepalived",
			Usage:     "write a file for each instance or sync group of a keepalived.conf, and report what does not carry over",
			ArgsUsage: "FILE",
			Description: "Writes DIR/NAME.yaml for each service. The report is printed, and kept as DIR/" + keepalived.ReportFile + ". It names every line that is lost or changed. " +
				"Nothing is overwritten, no script is run, and auth_pass is never copied. Run it on each host, since their priorities differ. " +
				"To set up all hosts at once, with an etcd of their own, use `baton init --keepalived`.",
			Flags: []cli.Flag{
				&cli.StringFlag{Name: "out", TakesFile: true, Usage: "write to `DIR`"},
				&cli.StringSliceFlag{Name: "endpoints", Usage: "use the etcd at this `LIST` of endpoints; otherwise the files say " + keepalived.DefaultEndpoint},
				&cli.StringFlag{Name: "host", Usage: "read @ conditions as the host of this `NAME` would, like keepalived -i", DefaultText: "this host's short name"},
			},
			Action: runImportKeepalived,
		}},
	}
}

func runImportKeepalived(c *cli.Context) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	if strings.TrimSpace(c.String("out")) == "" {
		return usageErrorf("name a folder for the new files with --out DIR")
	}
	if c.IsSet("host") && strings.TrimSpace(c.String("host")) == "" {
		return usageErrorf("--host is empty; give a name or leave the option out")
	}
	endpoints, err := importEndpoints(c)
	if err != nil {
		return err
	}
	im, err := keepalived.Translate(c.Args().First(), keepalived.ThisHost(c.String("host")))
	if err != nil {
		fmt.Fprint(c.App.Writer, strings.TrimPrefix(im.Notes.String(), "\n"))
		return usageError{err}
	}
	if err := im.VerifyWith(endpoints); err != nil {
		return usageError{err}
	}
	report, err := im.Write(c.String("out"), endpoints)
	if err != nil {
		return err
	}
	_, err = fmt.Fprint(c.App.Writer, report)
	return err
}

// importEndpoints returns them as they were typed, since a scheme that was left out follows etcd.tls.
func importEndpoints(c *cli.Context) ([]string, error) {
	if !c.IsSet("endpoints") {
		return nil, nil
	}
	endpoints := strings.Fields(strings.ReplaceAll(strings.Join(c.StringSlice("endpoints"), ","), ",", " "))
	if len(endpoints) == 0 {
		return nil, usageErrorf("--endpoints is empty; give a list or leave the option out")
	}
	_, err := config.Load(config.Sources{File: config.NoFile, Flags: []config.Flag{
		{Key: "service", Value: "a"}, {Key: "node", Value: "a"}, {Name: "--endpoints", Key: "etcd.endpoints", Value: strings.Join(endpoints, ",")},
	}})
	return endpoints, err
}
