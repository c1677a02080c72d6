package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control/follow"
	"baton/internal/daemon/folder"
	"baton/internal/status/pool"
	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/lease"
)

// poolsOf returns how to reach each pool that the settings name: one, unless a folder's files differ.
func poolsOf(c *cli.Context) ([]config.Etcd, error) {
	pools, _, err := poolsAndFiles(c)
	return pools, err
}

// poolsAndFiles is poolsOf, with the settings of the services that it came across.
func poolsAndFiles(c *cli.Context) ([]config.Etcd, []config.Config, error) {
	src, err := sources(c)
	if err != nil {
		return nil, nil, err
	}
	folder, ok := folder.Open(src)
	if !ok {
		if cfg, err := config.Load(src); err == nil {
			printOverlooked(c, cfg)
			return []config.Etcd{cfg.Etcd}, []config.Config{cfg}, nil
		}
		// The endpoints are enough, so no service need be named.
		src.Flags = append(src.Flags, config.Flag{Name: "--all", Key: "service", Value: "all"})
		cfg, err := config.Load(src)
		printOverlooked(c, cfg)
		return []config.Etcd{cfg.Etcd}, nil, err
	}
	if c.IsSet("service") {
		cfg, err := loadConfig(c)
		return []config.Etcd{cfg.Etcd}, []config.Config{cfg}, err
	}
	files, err := readUsable(folder)
	if err != nil {
		return nil, nil, err
	}
	var pools []config.Etcd
	seen := map[string]bool{}
	for _, cfg := range usable(files) {
		if key := pool.Key(cfg.Etcd); !seen[key] {
			seen[key], pools = true, append(pools, cfg.Etcd)
		}
	}
	printOverlooked(c, usable(files)...)
	if err := faults(files); err != nil {
		printWarnings(c, strings.Split(err.Error(), "\n"))
	}
	return pools, usable(files), nil
}

func runStatusAll(c *cli.Context) error {
	pools, err := poolsOf(c)
	if err != nil {
		return err
	}
	clients := make([]*lease.Client, len(pools))
	for i, e := range pools {
		if clients[i], err = store.Dial(e, nil); err != nil {
			return usageError{err}
		}
		defer clients[i].Close()
	}
	take := func(ctx context.Context) (report pool.Report, failures error) {
		for i, e := range pools {
			p, err := pool.Take(ctx, clients[i], e, nil)
			if report.Pools = append(report.Pools, p); err != nil {
				failures = errors.Join(failures, fmt.Errorf("cannot read the pool under %s: %w", e.Prefix, err))
			}
		}
		return report, failures
	}
	if c.Bool("watch") {
		return watchAll(c, take)
	}
	report, failures := take(c.Context)
	return errors.Join(failures, printReport(c, report, report.Text))
}

// watchAll polls, and rests for longer than a reading takes, so that a large pool's etcd is not kept busy.
func watchAll(c *cli.Context, take func(context.Context) (pool.Report, error)) error {
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	out := c.App.Writer
	for shown := ""; ; {
		began := time.Now()
		report, failure := take(ctx)
		if ctx.Err() != nil {
			return nil
		}
		if failure != nil && shown == "" && !follow.Passing(failure) {
			return failure
		}
		var document strings.Builder
		_ = printJSON(&document, report, "") // neither a Report nor a Builder can fail
		if frame := document.String(); frame != shown {
			shown = frame
			if now := time.Now().Format(time.DateTime); !c.Bool("json") {
				if frame = "--- " + now + "\n" + report.Text() + "\n"; isTerminal(out) {
					frame = clearScreen + "since " + now + " (Ctrl-C ends the watch)\n\n" + report.Text()
				}
			}
			if _, err := io.WriteString(out, frame); err != nil {
				return err
			}
			if failure != nil {
				fmt.Fprintln(c.App.ErrWriter, "baton:", failure)
			}
		}
		if !clock.Sleep(ctx, min(max(time.Second, 4*time.Since(began)), probeEvery)) {
			return nil
		}
	}
}
