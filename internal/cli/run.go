package cli

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/daemon"
	"baton/internal/logging"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "run",
			Usage:  "supervise the service on this node; SIGTERM or SIGINT retires cleanly",
			Flags:  settingsFlags(),
			Action: runRun,
		}
	})
}

func runRun(c *cli.Context) error {
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGTERM, syscall.SIGINT)
	defer stop()
	// Neither a closed terminal nor a log reader that has gone may end a node.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP, syscall.SIGPIPE)

	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	log, flush := logging.Detach(logging.NewHandler(c.App.ErrWriter, cfg.Log.Format == config.LogJSON, cfg.Log.Level))
	defer flush()
	return daemon.Run(ctx, cfg, daemon.Options{Log: log})
}
