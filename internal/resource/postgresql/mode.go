package postgresql

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/bounded"
)

const (
	// modeLimit bounds a whole change. The next one, which may be to let a standby go, waits meanwhile.
	modeLimit = 15 * time.Second
	// standbyLimit is how long a standby has for each stage. baton tries again.
	standbyLimit = 2 * time.Second
)

// SetMode changes the wait list so that no commit passes a standby that stays, and proves the outcome by what the server does.
//
// Any WAL sender can release a commit, by the list that it has last read and the priorities that the others have taken
// from theirs. So the standbys that stay always come before those that leave or join.
func (s *server) SetMode(ctx context.Context, mode resource.Mode) error {
	ctx, cancel := context.WithTimeout(ctx, modeLimit)
	defer cancel()
	change := rules.PlanChange(s.waitList(), mode.Standbys, mode.Promised)
	kept := change.Kept.AtLeast(mode.Least)
	if len(change.Kept) == 0 { // this needs no connection, so commits go on even if none is to be had
		if err := s.holderWaitFor(kept); err != nil {
			return err
		}
	}
	c, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	if err := s.letGo(ctx, c, change, kept); err != nil || len(mode.Standbys) == 0 {
		return err
	}
	if err := s.takeIn(ctx, c, change, mode.Least); err != nil {
		return errors.Join(err, s.holderWaitFor(kept))
	}
	return nil
}

func (s *server) holderWaitFor(list rules.WaitList) error {
	if !s.host.MayStart() {
		return errPastDeadline
	}
	return s.waitFor(list)
}

// letGo stops waiting for the standbys that the record has struck off.
func (s *server) letGo(ctx context.Context, c *session, change rules.Change, kept rules.WaitList) error {
	if len(change.Kept) > 0 && len(change.Leaving) > 0 {
		if err := s.holderWaitFor(slices.Concat(kept, change.Leaving)); err != nil {
			return err
		}
		// A sender that is too stuck to read this confirms nothing either.
		_, _, _ = c.watch(ctx, standbyLimit/4, func(now sample) bool {
			return !slices.ContainsFunc(now.Senders, func(sender rules.Sender) bool {
				return slices.Contains(change.Leaving, sender.Name) && sender.Priority <= len(change.Kept)
			})
		})
	}
	if err := s.holderWaitFor(kept); err != nil {
		return err
	}
	if err := s.reloadAfter(s.configure()); err != nil {
		return err
	}
	now, ok, err := c.watch(ctx, standbyLimit, func(now sample) bool { return now.Names == kept.Setting() })
	switch {
	case err != nil:
		return err
	case now.Recovering:
		return errors.New(restartedReadOnly)
	case !ok:
		s.reload()
		return fmt.Errorf("PostgreSQL does not take baton's synchronous_standby_names; look for a fault in its settings (see %s)", s.inHome(serverLog))
	case len(change.Kept) > 0 && len(change.Leaving) > 0:
		return nudge(ctx, c)
	}
	return nil
}

// emptyCommit changes nothing, but is written and sent like any other.
const emptyCommit = "select pg_logical_emit_message(true, 'baton', '')"

// nudge has the standbys answer now. The commits that a new list lets through go only at their next answer.
func nudge(ctx context.Context, c *session) error {
	return c.do(ctx, "begin; set local synchronous_commit = local; "+emptyCommit+"; commit")
}

// takeIn has commits wait for all the standbys, once they are near.
func (s *server) takeIn(ctx context.Context, c *session, change rules.Change, least int) error {
	all := slices.Concat(change.Kept, change.Joining)
	stage := func(what string, holds func(sample) bool) (sample, error) {
		now, ok, err := c.watch(ctx, standbyLimit, holds)
		if err == nil && !ok {
			err = fmt.Errorf("not all of %s %s", strings.Join(all, ", "), what)
		}
		return now, err
	}
	now, err := stage("are streaming and have caught up yet", func(now sample) bool {
		return now.Senders.Confirming(now.SynchronousCommit).Reach(all, now.Flushed, rules.Near)
	})
	if err != nil {
		return err
	}
	if !rules.WaitsForFlush(now.SynchronousCommit) {
		return errors.Join(fmt.Errorf("synchronous_commit is %s", now.SynchronousCommit), s.reloadAfter(true, s.insistOnFlush(now.SynchronousCommit)))
	}
	// Each sender's priority changes twice, which shows that it has read each list.
	held, final := slices.Concat(rules.WaitList{rules.Nobody}, all), all.AtLeast(least)
	probe, err := s.open(ctx)
	if err != nil {
		return err
	}
	defer probe.close()
	if err := s.holderWaitFor(held); err != nil {
		return err
	}
	if _, err := stage("have become synchronous", func(now sample) bool { return now.Senders.Follow(held) }); err != nil {
		return err
	}
	release, err := proveHeld(ctx, c, probe)
	defer release()
	if err != nil {
		return err
	}
	if err := s.holderWaitFor(final); err != nil {
		return err
	}
	if now, err = stage("have become synchronous", func(now sample) bool { return now.Names == final.Setting() && now.Senders.Follow(final) }); err != nil {
		return err
	}
	if err := nudge(ctx, c); err != nil {
		return err
	}
	// Whatever was acknowledged without them lies before this point.
	flushed := now.Flushed
	_, err = stage("have caught up to "+flushed.String()+" yet", func(now sample) bool { return now.Senders.Reach(all, flushed, 0) })
	return err
}

// proveHeld makes a commit that changes nothing, and returns once that is seen waiting. Backends learn
// from the checkpointer whether to wait at all, and it reads the settings only when it has time.
func proveHeld(ctx context.Context, c, probe *session) (release func(), err error) {
	commits, cancel := context.WithCancel(ctx)
	commit := func() *bounded.Pending[error] {
		return bounded.Start(func() error {
			return probe.do(commits, "set synchronous_commit = on; "+emptyCommit)
		})
	}
	running, held := commit(), false
	await(ctx, standbyLimit, func() bool {
		select {
		case <-running.Done():
			if err = running.Wait(0, nil); err != nil {
				return true
			}
			running = commit()
		default:
		}
		held, err = ask1[bool](ctx, c, fmt.Sprintf("(select wait_event = 'SyncRep' from pg_stat_get_activity(%d))", probe.conn.PID()))
		return held || err != nil
	})
	if !held && err == nil {
		err = errors.New("commits do not wait for standbys yet; PostgreSQL may be busy with a checkpoint")
	}
	return func() {
		if held {
			_ = running.Wait(100*time.Millisecond, nil) // it ends by itself once the list is final
		}
		cancel()
		<-running.Done()
	}, err
}
