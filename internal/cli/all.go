package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/status/pool"
	"baton/internal/store"
)

const (
	usualWidth = 4
	maxWidth   = 64
)

func parallelFlag() cli.Flag {
	return &cli.IntFlag{Name: "parallel", Usage: fmt.Sprintf("work on `N` services at a time, up to %d", maxWidth), Value: usualWidth}
}

// poolFlags are those of a command that can act on a whole pool.
func poolFlags() []cli.Flag {
	return waitFlags(&cli.BoolFlag{Name: "all", Usage: "for every service under etcd.prefix; if it is interrupted, run it again"}, parallelFlag())
}

// planner turns a command into its tasks for one pool.
type planner func(context.Context, *control.Pool) ([]control.Task, error)

// oneOrAll makes the Action of a command that has poolFlags.
func oneOrAll(request func(*cli.Context) control.Request) cli.ActionFunc {
	return func(c *cli.Context) error {
		r := request(c)
		switch {
		case c.Bool("all") && c.IsSet("service"):
			return usageErrorf("--all is for every service, and --service for one; leave one of them out")
		case c.Bool("all"):
			return steerPools(c, func(ctx context.Context, p *control.Pool) ([]control.Task, error) {
				if maintenance, ok := r.(control.Maintenance); ok {
					return p.Maintenance(ctx, maintenance)
				}
				return p.Each(ctx, r)
			})
		case c.IsSet("parallel"):
			return usageErrorf("--parallel goes with --all")
		}
		return withGroup(func(c *cli.Context, g group) error { return g.do(c, r) })(c)
	}
}

// steerPools carries a command out in each pool that the settings name, and sums it up.
func steerPools(c *cli.Context, plan planner) error {
	width := c.Int("parallel")
	if width < 1 || width > maxWidth {
		return usageErrorf("--parallel needs a number from 1 to %d, not %d", maxWidth, width)
	}
	if err := (group{&control.Group{}}).setTimeout(c); err != nil {
		return err
	}
	pools, files, err := poolsAndFiles(c)
	if err != nil {
		return err
	}
	t := &tally{c: c}
	ctx, stop := t.untilInterrupted()
	defer stop()
	for _, etcd := range pools {
		p := &control.Pool{Etcd: etcd, Files: map[string]config.Config{}, Width: width, Prepare: t.prepare}
		for _, cfg := range files {
			if pool.Key(cfg.Etcd) == pool.Key(etcd) {
				p.Files[cfg.Service] = cfg
			}
		}
		if len(pools) > 1 {
			t.say(false, "The pool under %s at %s:", etcd.Prefix, strings.Join(etcd.Endpoints, ", "))
		}
		if p.Client, err = store.Dial(etcd, nil); err != nil {
			return usageError{err}
		}
		tasks, err := plan(ctx, p)
		if err == nil {
			t.total += len(tasks)
			p.Run(ctx, tasks, t.note)
		} else {
			t.unplanned = true
			t.say(true, "%v", err)
		}
		p.Client.Close()
	}
	return t.sumUp()
}

// tally prints the progress of a command for a pool, and counts its outcomes.
type tally struct {
	c         *cli.Context
	printing  sync.Mutex
	total     int
	done      int
	pending   int // of those done
	failed    []string
	unplanned bool // a whole pool was left out
}

// say prints a line: of the result, or else of trouble or waiting.
func (t *tally) say(aside bool, format string, args ...any) {
	t.printing.Lock()
	defer t.printing.Unlock()
	if text := fmt.Sprintf(format, args...); aside {
		fmt.Fprintln(t.c.App.ErrWriter, "baton:", strings.ReplaceAll(text, "\n", "; "))
	} else {
		fmt.Fprintln(t.c.App.Writer, text)
	}
}

// untilInterrupted returns a context that the first signal ends. The second ends the process.
func (t *tally) untilInterrupted() (context.Context, func()) {
	ctx, cancel := context.WithCancel(t.c.Context)
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		defer signal.Stop(signals)
		select {
		case <-signals:
			cancel()
			t.say(true, "interrupted; waiting for the services under way. Ctrl-C again leaves them to finish unwatched")
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}

func (t *tally) prepare(g *control.Group) {
	_ = group{g}.setTimeout(t.c) // steerPools has checked it
	g.OnProgress = func(p control.Progress) {
		t.say(true, "%s: waiting: %s", control.Clean(g.Config.Service), p.WaitingFor)
	}
}

func (t *tally) note(o control.Outcome) {
	head := fmt.Sprintf("[%d/%d] %s", t.done+len(t.failed)+1, t.total, control.Clean(o.Service))
	if o.Err != nil {
		t.failed = append(t.failed, o.Service)
		t.say(true, "%s: %v", head, o.Err)
		return
	}
	if t.done++; o.Result.Pending {
		t.pending++
	}
	t.say(false, "%s: %s", head, o.Result.Text)
}

func (t *tally) sumUp() error {
	summary := fmt.Sprintf("Done: %d of %d.", t.done, t.total)
	if t.pending > 0 {
		summary += fmt.Sprintf(" Of those, only asked for: %d; `baton status --all` shows the results.", t.pending)
	}
	if len(t.failed) > 0 {
		summary += fmt.Sprintf(" Refused or failed: %s.", someOf(slices.Sorted(slices.Values(t.failed))))
	}
	if untried := t.total - t.done - len(t.failed); untried > 0 {
		summary += fmt.Sprintf(" Not tried: %d.", untried)
	}
	if t.done < t.total {
		summary += " Run the same command again for the rest; what is done stays done."
	}
	if t.total > 0 {
		t.say(false, "%s", summary)
	}
	if t.done < t.total || t.unplanned {
		return exitStatus(exitFailed)
	}
	return nil
}
