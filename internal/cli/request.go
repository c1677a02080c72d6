package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/control/follow"
	"baton/internal/record"
	"baton/internal/sys/clock"
	"baton/internal/sys/printable"
)

// maxTries bounds how often a request is decided anew because the records changed under it.
const maxTries = 50

// errUnsettled marks a request that etcd neither confirmed nor is known to have dropped.
var errUnsettled = errors.New("the request may still take effect; see `baton status` before you try again")

// decision returns the change that a request needs, or nil if the records show it.
type decision func(*record.Snapshot) (*record.Change, error)

// request writes what decide returns until it returns nil, which says that the
// records show what was asked for, and returns those records. It judges by what
// is read back, because a repeated copy of a write fails where the first succeeded.
func (g *group) request(ctx context.Context, s *record.Snapshot, decide decision) (*record.Snapshot, error) {
	for try := range maxTries {
		change, err := decide(s)
		if change == nil || err != nil {
			return s, err
		}
		if try == 0 {
			if err := g.alarm(ctx); err != nil {
				return s, fmt.Errorf("refused, because etcd cannot take writes: %w. Nothing was changed", err)
			}
		}
		writing, cancel := context.WithTimeout(ctx, etcdTimeout)
		next, err := g.store.WriteTerm(writing, change, 0)
		cancel()
		if err != nil {
			return s, fmt.Errorf("%w\n%w", err, errUnsettled)
		}
		s = next
	}
	return s, errors.New("the records keep changing, so the request could not be made; see `baton status`, and try again")
}

// waitFlags are those of a command that waits for the group to carry out a request.
func waitFlags(own ...cli.Flag) []cli.Flag {
	return settingsFlags(append(own, &cli.StringFlag{
		Name: "timeout", Usage: "wait at most `DURATION` for the result; 0 only makes the request",
		DefaultText: "30s plus the timeouts of the role hooks; 0 in a hook",
	})...)
}

// patience returns how long to wait for a result.
func (g *group) patience(c *cli.Context) (time.Duration, error) {
	if text := c.String("timeout"); c.IsSet("timeout") {
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			text += "s"
		}
		d, err := time.ParseDuration(text)
		if err != nil || d < 0 {
			return 0, usageErrorf("--timeout needs a duration such as 30s or 2m, not %q", c.String("timeout"))
		}
		return d, nil
	}
	if g.hook() != "" {
		return 0, nil // a node runs one hook at a time, so the result may be waiting for the caller
	}
	h := g.cfg.Hooks
	return 30*time.Second + h.BecomeActive.Timeout + h.BecomeStandbyFromActive.Timeout + max(h.TriggerFence.Timeout, g.cfg.Fence.Wait), nil
}

// hook returns the hook of this service that the command was called from, or "".
func (g *group) hook() string {
	if os.Getenv("BATON_SERVICE") != g.cfg.Service {
		return ""
	}
	return os.Getenv("BATON_HOOK")
}

// progress is how far a request has come: one of its fields is set.
type progress struct {
	done    string // the result
	waiting string // what is being waited for
	failed  error
}

func done(format string, args ...any) progress { return progress{done: fmt.Sprintf(format, args...)} }

func waiting(format string, args ...any) progress {
	return progress{waiting: fmt.Sprintf(format, args...)}
}

func failed(format string, args ...any) progress {
	return progress{failed: errors.New(clean(fmt.Sprintf(format, args...)))}
}

// clean makes text from etcd safe for a terminal.
func clean(text string) string { return printable.Clean(text, 8192) }

var errTimedOut = errors.New("gave up waiting")

const (
	// quiet is how long a wait goes unmentioned.
	quiet = 900 * time.Millisecond
	// headStart leaves etcd to the nodes. A command's watches and reads would slow the handover that it waits for.
	headStart = 50 * time.Millisecond
)

// await follows the records, starting with s, until judge has a result, and
// reports it. It rides out an etcd outage: the request has been made by now.
func (g *group) await(c *cli.Context, s *record.Snapshot, judge func(*record.Snapshot) progress) error {
	p, began, shown := judge(s), time.Now(), ""
	if p.waiting != "" && g.timeout == 0 {
		p = done("the request is recorded; not waiting for the result, which `baton status` shows")
	}
	if p.waiting != "" {
		ctx, cancel := context.WithTimeout(c.Context, g.timeout)
		defer cancel()
		clock.Sleep(ctx, headStart)
		err := follow.Each(ctx, g.store, func(s *record.Snapshot, err error) (bool, error) {
			if err != nil {
				p = waiting("%v", err)
			} else {
				p = judge(s)
			}
			if p.waiting != "" && p.waiting != shown && time.Since(began) > quiet {
				shown = p.waiting
				fmt.Fprintln(c.App.ErrWriter, "baton: waiting:", clean(shown))
			}
			return p.waiting == "", nil
		})
		if err != nil {
			return fmt.Errorf("%w after %v (--timeout): %s", errTimedOut, g.timeout, clean(p.waiting))
		}
	}
	if p.failed != nil {
		return p.failed
	}
	_, err := fmt.Fprintln(c.App.Writer, clean(p.done))
	return err
}

// order makes a standing request, and waits for the group to carry it out.
func (g *group) order(c *cli.Context, s *record.Snapshot, decide decision, judge func(*record.Snapshot) progress) error {
	s, err := g.request(c.Context, s, decide)
	if err != nil {
		return err
	}
	if err = g.await(c, s, judge); errors.Is(err, errTimedOut) {
		return fmt.Errorf("%w\nthe request stands, and the group carries it out when it can; follow it with `baton status --watch`", err)
	}
	return err
}
