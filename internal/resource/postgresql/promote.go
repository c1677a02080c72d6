package postgresql

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/clock"
)

const (
	// lockLimit is how long a promotion waits for the duty to let go of the server.
	lockLimit = 10 * time.Second
	// maxStarts allows for a server that dies in a promotion, of limits that it has only just learnt of.
	maxStarts = 3
)

var errPastDeadline = errors.New("the node's deadline has passed")

// Start promotes the server. Commits are held until SetMode, which follows once the record says that
// the other nodes are no longer in sync. One that reached this host's own address sooner could be lost.
func (s *server) Start(ctx context.Context) error {
	began := clock.Now()
	s.beat(began)
	defer s.endPulse()
	unlock, err := s.lock(ctx, lockLimit)
	if err != nil {
		return err
	}
	defer unlock()
	if err := errors.Join(s.usable(), s.waitFor(rules.WaitList{rules.Nobody})); err != nil {
		return err
	}
	return (&promotion{server: s, policy: raiseLimits, beatAt: began}).run(ctx)
}

// Revive keeps the wait list, since the term and its in-sync set go on.
func (s *server) Revive(ctx context.Context) error {
	unlock, err := s.lock(ctx, lockLimit)
	if err != nil {
		return err
	}
	defer unlock()
	if err := s.usable(); err != nil {
		return err
	}
	p := &promotion{server: s, policy: lowerLimits}
	if list := s.waitList(); len(list.Nodes()) > 0 {
		p.floor, _ = s.readReached() // with no standby to fail over to, there is nothing better than what is here
	}
	return p.run(ctx)
}

// promotion takes the server from any state to writable, for as long as it gets somewhere.
type promotion struct {
	*server
	policy limitPolicy
	// floor is what the database must reach, or else it has been put back to an older state.
	floor reached
	// beatAt is the time of the last pulse. A revival has none, since the core allows for its restart.
	beatAt time.Duration

	conn   *session
	starts int
	cold   bool // it takes no connection until it is promoted
	asked  bool // this postmaster has been told to promote
	vigil  vigil
	// replayed is how far it had come at movedAt. troubled is since when it has been down, silent or in the wrong mode.
	replayed          rules.LSN
	movedAt, troubled time.Time
	stopping          time.Time
}

func (p *promotion) run(ctx context.Context) error {
	defer func() {
		p.conn.close()
		_ = p.remove(p.inData(promoteSignal)) // the server removes it at its next start, if not before
	}()
	for began := time.Now(); ; {
		p.host.Working()
		if now := clock.Now(); p.beatAt != 0 && now-p.beatAt > slowPace {
			p.beatAt = now
			p.beat(now)
		}
		done, err := p.advance(ctx)
		if err != nil {
			return err
		}
		if done {
			// The promotion has removed standby.signal. A primary has no use for the upstream, so clients do not wait for a reload.
			return errors.Join(p.keepReadOnly(), p.write(p.inHome(upstreamConf), upstreamText("", "")))
		}
		if !clock.Sleep(ctx, pause(time.Since(began))) {
			return ctx.Err()
		}
	}
}

// troubledFor notes that something is wrong, and returns for how long it has been.
func (p *promotion) troubledFor() time.Duration { return lasting(&p.troubled, true) }

func (p *promotion) advance(ctx context.Context) (done bool, err error) {
	master, runs := p.postmaster()
	hurryShutdown(master, &p.stopping)
	switch {
	case !runs && p.starts == 0 && !p.exists(p.inData(pidFile)) && p.troubledFor() < handsOff:
		return false, nil
	case !runs:
		return false, p.restart(ctx, p.died())
	case master.phase == "standby" && p.cold:
		return false, errors.Join(p.ask(), p.keepVigil(ctx))
	case master.phase == "standby":
		return false, p.restart(ctx, errors.New("PostgreSQL takes no connections as a standby"))
	case master.phase == "starting", master.phase == "stopping", master.phase == "":
		p.troubled = time.Time{}
		return false, p.keepVigil(ctx)
	}
	now, err := p.look(ctx)
	switch {
	case isStarting(err):
		p.troubled = time.Time{}
		return false, p.keepVigil(ctx)
	case err != nil && p.troubledFor() < answerLimit:
		return false, nil
	case err != nil:
		return false, p.restart(ctx, err)
	case !now.Recovering:
		if err := p.checkOrigin(ctx, p.conn, master, p.floor); err != nil || p.floor.metBy(p.system(), now.Flushed) {
			return err == nil, err
		}
		return false, p.putBack(now.Flushed)
	case now.Names != p.waitList().Setting() || !rules.WaitsForFlush(now.SynchronousCommit):
		return false, p.mendMode(ctx, now)
	}
	p.troubled = time.Time{}
	return false, p.hasten(ctx, now)
}

func (p *promotion) look(ctx context.Context) (now sample, err error) {
	p.troubledFor() // until it has answered
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	if p.conn == nil {
		if p.conn, err = p.open(ctx); err != nil {
			return now, err
		}
	}
	if now, err = p.conn.look(ctx); err != nil {
		p.conn.close()
		p.conn = nil
	}
	return now, err
}

// restart gives up with why, if that has been tried enough.
func (p *promotion) restart(ctx context.Context, why error) (err error) {
	if p.starts++; p.starts > maxStarts {
		return why
	}
	if !p.host.MayStart() {
		return errPastDeadline
	}
	p.info("starting PostgreSQL, to promote it")
	p.conn.close()
	p.conn, p.asked, p.vigil, p.troubled, p.movedAt = nil, false, vigil{}, time.Time{}, time.Time{}
	policy := p.policy
	if policy == lowerLimits && p.floor.system != 0 {
		// A server that takes no connection cannot be asked how far it reaches, so its files must show that.
		if c, err := p.control(ctx); err != nil || !c.meets(p.floor) {
			policy = raiseLimits
		}
	}
	p.cold, err = p.start(ctx, policy)
	return err
}

func (p *promotion) putBack(end rules.LSN) error {
	return fmt.Errorf("the database ends at %s, though it had reached %s; it may have been restored from a backup", end, p.floor.position)
}

func (p *promotion) keepVigil(ctx context.Context) error {
	if p.vigil.idle(p.server) < idleLimit {
		return nil
	}
	stuck := fmt.Errorf("PostgreSQL has got nowhere for %v (see %s)", idleLimit, p.inHome(serverLog))
	if p.starts > 0 {
		return stuck
	}
	return p.restart(ctx, stuck)
}

// mendMode sees to it that no server is promoted that would acknowledge commits by itself.
func (p *promotion) mendMode(ctx context.Context, now sample) error {
	if p.troubledFor() > answerLimit { // its command line may overrule the files
		return p.restart(ctx, errors.New("PostgreSQL does not take baton's synchronous_standby_names, or has synchronous_commit off"))
	}
	if !rules.WaitsForFlush(now.SynchronousCommit) {
		if err := p.insistOnFlush(now.SynchronousCommit); err != nil {
			return err
		}
	}
	_, err := p.configure()
	return p.reloadAfter(true, err)
}

// hasten promotes a standby that answers, and clears away what holds its replay up.
func (p *promotion) hasten(ctx context.Context, now sample) error {
	if now.Replayed != p.replayed || p.movedAt.IsZero() {
		p.replayed, p.movedAt = now.Replayed, time.Now()
	} else if time.Since(p.movedAt) > answerLimit {
		if now.Receiver.Stopping {
			return p.restart(ctx, errors.New("PostgreSQL's WAL receiver is stuck"))
		}
		if err := p.keepVigil(ctx); err != nil || p.conn == nil {
			return err
		}
	}
	if now.Startup.Blocked {
		p.info("ending the queries that hold up the replay")
		ask, cancel := context.WithTimeout(ctx, answerLimit)
		defer cancel()
		// The next look tells what came of it.
		_ = p.conn.do(ask, "select pg_terminate_backend(pid) from pg_stat_activity where backend_type = 'client backend' and state <> 'idle' and pid <> pg_backend_pid()")
	}
	if p.floor.system != 0 && !p.floor.metBy(p.system(), now.Flushed) {
		if now.Startup.Starved && time.Since(p.movedAt) > primaryPace {
			return p.putBack(now.Flushed)
		}
		return nil
	}
	if p.asked && now.Startup.Starved && now.Startup.PID > 0 {
		_ = unix.Kill(now.Startup.PID, unix.SIGUSR2) // the postmaster's own signal, again: it ends a sleep between two tries to stream
	}
	return p.ask()
}

// ask tells the server to promote itself, as pg_ctl does.
func (p *promotion) ask() error {
	if p.asked {
		return nil
	}
	// Two nodes that are promoted in turn can pick the same timeline number. The new history inherits this comment, which tells them apart.
	_, history, err := p.newestHistory()
	if err == nil && history != "" {
		mark := fmt.Sprintf("%s: %s promoted, %s\n", rules.MarkPrefix, p.host.Node, rand.Text())
		_, err = p.edit(history, func(text string) string { return withoutLastMarks(text) + mark })
	}
	if err != nil {
		return err
	}
	if !p.host.MayStart() {
		return errPastDeadline
	}
	if err := p.write(p.inData(promoteSignal), ""); err != nil {
		return err
	}
	p.signal(unix.SIGUSR1)
	p.asked = true
	return nil
}

// withoutLastMarks drops the marks of promotions that came to nothing.
func withoutLastMarks(history string) string {
	lines := slices.Collect(strings.Lines(history))
	for len(lines) > 0 && strings.HasPrefix(lines[len(lines)-1], rules.MarkPrefix) {
		lines = lines[:len(lines)-1]
	}
	return strings.Join(lines, "")
}
