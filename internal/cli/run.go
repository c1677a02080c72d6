package cli

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/daemon"
	"baton/internal/etcdmember"
	"baton/internal/status"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
	"baton/internal/sys/footprint"
	"baton/internal/sys/logging"
	"baton/internal/sys/sdnotify"
)

func runCommand() *cli.Command {
	return &cli.Command{
		Name:   "run",
		Usage:  "supervise the service on this node, or all those in a folder; SIGTERM or SIGINT retires cleanly, SIGHUP reloads",
		Flags:  settingsFlags(),
		Action: runRun,
	}
}

type runSignals struct{ stops, reloads <-chan os.Signal }

func runRun(c *cli.Context) error {
	stops, reloads := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM, syscall.SIGINT)
	signal.Notify(reloads, syscall.SIGHUP)
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // a log reader that has gone must not end a node
	if folder, ok := wholeFolder(c); ok {
		return runFolder(c, folder, runSignals{stops, reloads})
	}
	starting, started := signal.NotifyContext(c.Context, syscall.SIGTERM, syscall.SIGINT)
	defer started()

	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	if err := pinConfigPath(c); err != nil {
		return err
	}
	footprint.Shrink()
	footprint.UseCores(coresFor(cfg))
	var level slog.LevelVar
	level.Set(cfg.Log.Level)
	log, flush := logging.Detach(logging.NewHandler(c.App.ErrWriter, cfg.Log.Format == config.LogJSON, &level))
	defer flush()
	systemd := sdnotify.Starting(cfg)
	service, err := daemon.Start(starting, cfg, daemon.Options{Log: log})
	if err != nil {
		if starting.Err() != nil {
			return nil
		}
		return err
	}
	defer etcdmember.Keep(service.Config(), log)() // stopped after the service, whose release needs etcd

	ctx, cancel := context.WithCancel(c.Context)
	defer cancel()
	go systemd.Follow(ctx, sdnotify.Node{Responds: service.Responds, Status: func() string {
		return sdnotify.Line(status.BuildLocal(cfg.Service, service.Local(), clock.Now()))
	}})
	// Apart from stopping, which a reload that is stuck on a disk must not delay.
	go onSignal(ctx, reloads, func() {
		next, err := readAgain(func() (config.Config, error) { return loadConfig(c) })
		if err == nil {
			err = service.Reload(next)
		}
		if err != nil {
			log.Error("the reload failed, and the old settings stay", "err", err)
			return
		}
		level.Set(next.Log.Level)
		footprint.UseCores(coresFor(next))
	})
	stop := service.Stop
	go onSignal(ctx, stops, func() {
		systemd.Stopping(service.Config())
		stop()
		stop = service.StopNow
	})
	return service.Wait()
}

// settingsWait is how long a reload waits for the settings' disk.
const settingsWait = 10 * time.Second

// readAgain gives up on a disk that hangs, so that the reload says so and later ones can work.
func readAgain[T any](read func() (T, error)) (none T, err error) {
	var settings T
	var readErr error
	if bounded.Call(settingsWait, func() error { settings, readErr = read(); return nil }) != nil {
		return none, fmt.Errorf("cannot read the settings: %w", bounded.ErrDisk)
	}
	return settings, readErr
}

// pinConfigPath gives reloads the settings' full path as it is now. By then the
// working directory may be a release that has been replaced and deleted.
func pinConfigPath(c *cli.Context) error {
	named := cmp.Or(c.String("config"), strings.TrimSpace(os.Getenv("BATON_CONFIG")))
	if named == "" || named == config.NoFile {
		return nil
	}
	path, err := filepath.Abs(named)
	if err != nil {
		return err
	}
	return c.Set("config", path)
}

// coresFor is one, unless the supervisor starts commands. Each start keeps a core
// until the program is loaded, and heartbeats must not wait for a disk.
func coresFor(cfg config.Config) int {
	cores, h := 1, cfg.Health
	for _, isCommand := range []bool{h.Active.RunsCommand(), h.Standby.RunsCommand(), h.CheckHealth.IsSet(), h.Position.IsSet(), len(cfg.Stack) > 0} {
		if isCommand {
			cores++
		}
	}
	return cores
}

func onSignal(ctx context.Context, signals <-chan os.Signal, handle func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-signals:
			handle()
		}
	}
}
