package control

import (
	"context"
	"errors"
	"fmt"
	"time"

	"baton/internal/control/follow"
	"baton/internal/record"
	"baton/internal/sys/clock"
	"baton/lease"
)

// maxTries bounds how often a request is decided anew because the records changed under it.
const maxTries = 50

// errUnsettled marks a request that etcd neither confirmed nor is known to have dropped.
var errUnsettled = errors.New("the request may still take effect; see `baton status` before you try again")

// decision returns the change that a request needs, nil if the records show it, or the core's reason to refuse.
type decision func(*record.Snapshot) (*record.Change, error)

// request writes what decide returns until it returns nil, which says that the
// records show what was asked for, and returns those records. It judges by what
// is read back, because a repeated copy of a write fails where the first succeeded.
// A refusal is put in words about node, which may be "".
func (g *Group) request(ctx context.Context, s *record.Snapshot, node string, decide decision) (*record.Snapshot, error) {
	for try := range maxTries {
		change, err := decide(s)
		if err != nil {
			return nil, refusal(s, node, err)
		}
		if change == nil {
			return s, nil
		}
		if try == 0 {
			if err := g.alarm(ctx); err != nil {
				return nil, refusedf("refused, because etcd cannot take writes: %w. Nothing was changed", err)
			}
		}
		if s, err = g.write(ctx, change); err != nil {
			return nil, err
		}
	}
	return nil, errors.New("the records keep changing, so the request could not be made; see `baton status`, and try again")
}

func (g *Group) write(ctx context.Context, change *record.Change) (*record.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	if err := g.sign(ctx, change); err != nil {
		return nil, err
	}
	s, err := g.Store.WriteTerm(ctx, change, 0)
	if errors.Is(err, lease.ErrPermission) { // etcd's last word, so nothing can follow
		return nil, fmt.Errorf("%w; nothing was changed", err)
	}
	if err != nil {
		return nil, fmt.Errorf("%w\n%w", err, errUnsettled)
	}
	return s, nil
}

// withdraw takes a request back, also for a caller that has gone away.
func (g *Group) withdraw(ctx context.Context, undo decision) (*record.Snapshot, error) {
	ctx = context.WithoutCancel(ctx)
	s, err := g.Read(ctx)
	if err != nil {
		return nil, err
	}
	return g.withdrawing().request(ctx, s, "", undo)
}

// verdict is how far a request has come: one of its fields is set.
type verdict struct {
	done    string // the result
	waiting string // what is being waited for
	failed  error
}

func done(format string, args ...any) verdict { return verdict{done: fmt.Sprintf(format, args...)} }

func waiting(format string, args ...any) verdict {
	return verdict{waiting: fmt.Sprintf(format, args...)}
}

func failed(format string, args ...any) verdict {
	return verdict{failed: Error{Failed, errors.New(Clean(fmt.Sprintf(format, args...)))}}
}

var errTimedOut = Error{TimedOut, errors.New("gave up waiting")}

const (
	// quiet is how long a wait goes unmentioned.
	quiet = 900 * time.Millisecond
	// headStart leaves etcd to the nodes. A caller's watches and reads would slow the handover that it waits for.
	headStart = 50 * time.Millisecond
)

// await follows the records, starting with s, until judge has a result.
// It rides out an etcd outage: the request has been made by now.
func (g *Group) await(ctx context.Context, s *record.Snapshot, judge func(*record.Snapshot) verdict) (Result, error) {
	p, began, shown := judge(s), time.Now(), ""
	if p.waiting != "" && g.Timeout == 0 {
		return Result{Text: "the request is recorded; not waiting for the result, which `baton status` shows", Pending: true}, nil
	}
	if p.waiting != "" {
		ctx, cancel := context.WithTimeout(ctx, g.Timeout)
		defer cancel()
		clock.Sleep(ctx, headStart)
		err := follow.Each(ctx, g.Store, func(s *record.Snapshot, err error) (bool, error) {
			if err != nil {
				p = waiting("%v", err)
			} else {
				p = judge(s)
			}
			if g.OnProgress != nil && p.waiting != "" && p.waiting != shown && time.Since(began) > quiet {
				shown = p.waiting
				g.OnProgress(Progress{WaitingFor: Clean(shown)})
			}
			return p.waiting == "", nil
		})
		if errors.Is(err, context.Canceled) {
			return Result{}, fmt.Errorf("%w, because the caller did: %s", errTimedOut, Clean(p.waiting))
		}
		if err != nil {
			return Result{}, fmt.Errorf("%w after %v (--timeout): %s", errTimedOut, g.Timeout, Clean(p.waiting))
		}
	}
	return Result{Text: Clean(p.done)}, p.failed
}

// order is a request that the nodes carry out.
type order struct {
	node  string // that a refusal is about, or ""
	ask   decision
	judge func(*record.Snapshot) verdict
	// giveUp is called if they do not, and says what became of the request. Without it, the request stands.
	giveUp func() error
}

// carryOut makes a request, and waits for the group to carry it out.
func (g *Group) carryOut(ctx context.Context, s *record.Snapshot, o order) (Result, error) {
	s, err := g.request(ctx, s, o.node, o.ask)
	if err != nil {
		return Result{}, err
	}
	result, err := g.await(ctx, s, o.judge)
	switch {
	case !errors.Is(err, errTimedOut) && !errors.Is(err, errCannotFreeze):
		return result, err
	case o.giveUp == nil:
		return Result{}, fmt.Errorf("%w\nthe request stands, and the group carries it out when it can; follow it with `baton status --watch`", err)
	}
	return Result{}, errors.Join(err, o.giveUp())
}
