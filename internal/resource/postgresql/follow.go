package postgresql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

const (
	// cleanShutdown is how long a standby has to stop, where only a clean stop will do.
	cleanShutdown = time.Minute
	// silentLimit is how long a standby may not answer, before it is restarted.
	silentLimit = 30 * time.Second
	// startPause is the least time between two starts.
	startPause = 2 * time.Second
)

// follower is what the worker remembers of a standby. Each time is since when something has been so, or zero.
type follower struct {
	troubled, unheard, down, silent, stopping time.Time
	// sawRunning: somebody else may have stopped the server, and be about to start it.
	sawRunning bool
	// launched: it has started the server, which has yet to answer.
	launched  bool
	startedAt time.Time
	startErr  error
	vigil     vigil
	// rewoundTo is the source's timeline at the last rewind, until the server streams.
	rewoundTo uint32
	// failures counts copies in a row, and retryAt is when the next may begin.
	failures int
	retryAt  time.Time
	copyErr  error
}

// led notes that the guard has had the server, so that its end is baton's own doing.
func (f *follower) led() { f.sawRunning, f.launched, f.startErr = false, false, nil }

// follow takes a standby one step toward streaming from the active node.
func (w *worker) follow(ctx context.Context, view resource.View, now *sight) error {
	if now.at.Before(w.startedAt) && now.err == nil {
		return nil // that was the server before
	}
	if acted, err := w.keepRunning(ctx, now); acted {
		return cmp.Or(err, w.startErr)
	}
	node, address := w.upstream(view)
	if node == "" {
		return w.startErr
	}
	if now.err == nil && now.Recovering {
		if err := w.dropLeftSlots(ctx, now); err != nil {
			return err
		}
	}
	var condemned bool
	var caughtUpAt rules.LSN
	w.locked(func() { condemned, caughtUpAt = w.requests.reinit, w.caughtUpAt })
	if w.follows(view, now) && !condemned && (!now.inDoubt || caughtUpAt != 0) {
		w.rewoundTo = 0
		return nil
	}
	if !address.IsValid() {
		return fmt.Errorf("waiting for %s to say where it is", node)
	}
	local, err := w.survey(ctx, now)
	if err != nil {
		return err
	}
	src, err := w.askSource(ctx, node, address)
	if err != nil {
		return fmt.Errorf("waiting for %s to serve: %w", node, err)
	}
	local.Condemned, local.Rewound = condemned, w.rewoundTo == src.History.Timeline
	return w.rejoin(ctx, now, local, src)
}

// keepRunning starts or restarts the server, and reports whether it did. That needs no
// active node: a group whose only in-sync node is down has none.
func (w *worker) keepRunning(ctx context.Context, now *sight) (acted bool, err error) {
	master, runs := w.postmaster()
	if err := w.usable(); errors.Is(err, errPutBack) && runs {
		return true, w.asStandby(ctx, func() error { return w.stop(ctx, 0) })
	} else if err != nil {
		return false, nil
	}
	hurryShutdown(master, &w.stopping)
	down, silent := lasting(&w.down, !runs), lasting(&w.silent, runs && now.err != nil && !isStarting(now.err) && !errors.Is(now.err, errSquatter))
	why := ""
	switch {
	case !runs && w.sawRunning && down < handsOff && !w.exists(w.inData(pidFile)):
		w.hurry()
		return true, nil
	case !runs && w.launched:
		w.launched, w.startErr = false, w.died() // a later pass tries again, if this is no cause for a copy
		return false, nil
	case !runs && w.startErr != nil && time.Since(w.startedAt) < startPause:
		return false, nil
	case !runs:
	case errors.Is(now.err, errPortFreed) && now.master.Process == master.Process:
		why = now.err.Error()
	case silent > silentLimit:
		why = "it does not answer"
	case now.err != nil || !now.Recovering:
		return false, nil
	default:
		w.sawRunning, w.launched, w.startErr = true, false, nil
		if why, err = w.whyRestart(ctx, now); why == "" {
			return err != nil, err
		}
	}
	if why != "" {
		w.info("restarting PostgreSQL: %s", why)
	} else if w.startErr == nil {
		w.info("starting PostgreSQL as a standby")
	}
	return true, w.asStandby(ctx, func() error {
		if _, runs := w.postmaster(); runs && why == "" {
			return nil
		}
		if err := errors.Join(w.stop(ctx, cleanShutdown), w.streamFrom("", "")); err != nil {
			return err
		}
		return w.startStandby(ctx)
	})
}

// whyRestart is "" for a standby that may go on as it is.
func (w *worker) whyRestart(ctx context.Context, now *sight) (string, error) {
	if w.take(&w.requests.configure) {
		if err := w.reloadAfter(w.configure()); err != nil {
			return "", err
		}
	}
	switch {
	case w.takeRestart(now):
		return "that was asked for", nil
	case now.facts.Name != w.host.Node:
		return "it runs with the settings in " + now.facts.ConfigFile + ", and not with baton's", nil
	case !now.Startup.Paused:
		return "", nil
	}
	c, err := w.control(ctx)
	if err != nil || len(now.facts.Limits.Lacking(c.limits())) == 0 {
		return "", err
	}
	return "the primary has higher limits, so its replay has paused", nil
}

// asStandby changes the server under the lock, unless the node has taken a term meanwhile or been told to keep its hands off.
func (w *worker) asStandby(ctx context.Context, change func() error) error {
	unlock, err := w.lock(ctx, 0)
	if err != nil {
		return err
	}
	defer unlock()
	if view := w.group.View(); !view.Standby || view.Records != nil && handsOffNow(view) {
		return errors.New("the node's role has changed, or the group is paused")
	}
	return change()
}

func (w *worker) startStandby(ctx context.Context) error {
	defer w.hurry()
	if err := w.waitFor(rules.WaitList{rules.Nobody}); err != nil {
		return err
	}
	_, err := w.start(ctx, raiseLimits)
	w.startedAt, w.sawRunning, w.vigil, w.silent = time.Now(), false, vigil{}, time.Time{}
	if w.launched = err == nil; err != nil {
		w.startErr = err
	}
	return err
}

var offTimeline = regexp.MustCompile(`requested timeline \d+ (is not a child|does not contain)`)

// survey gathers what Rejoin needs of this node.
func (w *worker) survey(ctx context.Context, now *sight) (l rules.Local, err error) {
	if l.HalfRewound = w.exists(w.inHome(rewindingFile)); l.HalfRewound {
		return l, nil
	}
	if l.System = w.system(); l.System == 0 {
		return l, w.checkVacant()
	}
	l.PutBack = w.exists(w.inData(putBackFile))
	if l.History, err = w.history(); err != nil {
		return l, err
	}
	switch {
	case now.err == nil && now.Recovering:
		ctx, cancel := context.WithTimeout(ctx, answerLimit)
		defer cancel()
		id, err := w.identify(ctx) // after the sample, or an old timeline could be paired with a later position
		l.Timeline, l.Replayed, l.Flushed, l.Starved = id.timeline, now.Replayed, now.Flushed, now.Startup.Starved && !now.Receiver.Streaming
		return l, err
	case !now.runs && w.startErr != nil:
		l.OffTimeline = offTimeline.MatchString(w.startErr.Error())
	case isStarting(now.err) && w.vigil.idle(w.server) > idleLimit:
		c, err := w.control(ctx)
		l.Flushed, _ = rules.ParseLSN(c["Latest checkpoint's REDO location"]) // 0 is unknown
		l.Starved = true
		return l, err
	}
	return l, nil
}

// checkVacant makes sure that a data directory with no database holds nothing else.
func (s *server) checkVacant() error {
	return s.asOwner(func() error {
		entries, err := os.ReadDir(s.DataDir)
		if len(entries) > 0 {
			return fmt.Errorf("%s is neither empty nor a whole database; move it away", s.DataDir)
		}
		return unlessMissing(err)
	})
}

// source is the active node's server, by its own account.
type source struct {
	rules.Source
	node    string
	address netip.AddrPort
	Version int    `json:"version"`
	Segment uint64 `json:"segment"`
	// Name is its cluster_name, and OldestFile the first of its WAL.
	Name       string `json:"name"`
	OldestFile string `json:"oldest"`
	// Unready: pg_rewind would not see its timeline yet.
	Unready bool `json:"unready"`
}

const sourceQuery = `jsonb_build_object('name', current_setting('cluster_name'), 'version', current_setting('server_version_num')::int / 10000,
	'segment', pg_size_bytes(current_setting('wal_segment_size')), 'unready', ` + staleControlFile + `,
	'oldest', (select name from pg_ls_waldir() where name ~ '^[0-9A-F]{24}$' order by substr(name, 9) collate "C" limit 1))`

// askSource also gives this node its slot there, if it is the same database or there is none here.
func (w *worker) askSource(ctx context.Context, node string, address netip.AddrPort) (src source, err error) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	w.locked(func() {
		w.interrupt = func() {
			go func() { // Wake must not wait, or ask the service anything
				if now, _ := w.upstream(w.group.View()); now != node {
					cancel()
				}
			}()
		}
	})
	defer w.locked(func() { w.interrupt = func() {} })
	c, err := dialPeer(ctx, address, w.password, true)
	if err != nil {
		return src, err
	}
	defer c.close()
	if src, err = ask1[source](ctx, c, sourceQuery); err != nil { // it fails on a standby
		return src, err
	}
	if src.Name != node {
		return src, fmt.Errorf("the server at %s calls itself %.70q", address, src.Name)
	}
	id, err := c.identify(ctx)
	if err != nil {
		return src, err
	}
	src.node, src.address, src.System, src.Flushed, src.History = node, address, id.system, id.flushed, rules.History{Timeline: id.timeline}
	src.Oldest, _ = rules.SegmentStart(src.OldestFile, src.Segment) // 0 asks for no copy
	if id.timeline > 1 {
		row, err := c.run(ctx, "TIMELINE_HISTORY "+strconv.FormatUint(uint64(id.timeline), 10))
		if err != nil || len(row) < 2 {
			return src, fmt.Errorf("it does not give its timeline's history: %w", err)
		}
		if src.History, err = rules.ParseHistory(id.timeline, string(row[1])); err != nil {
			return src, err
		}
	}
	if system := w.system(); system != 0 && system != src.System {
		return src, nil
	}
	name := literal(rules.SlotName(w.host.Node))
	return src, c.do(ctx, "select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = "+name+" and wal_status = 'lost' and not active;"+
		"select pg_create_physical_replication_slot("+name+", true) where not exists (select from pg_replication_slots where slot_name = "+name+")")
}

// conninfo names the password's file, and never holds the password.
func (w *worker) conninfo(src source) string {
	quote := func(text string) string { return "'" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(text) + "'" }
	return fmt.Sprintf("host=%s port=%d user=%s dbname=postgres passfile=%s connect_timeout=5 keepalives_idle=5 keepalives_interval=2 tcp_user_timeout=10000",
		quote(src.address.Addr().String()), src.address.Port(), rules.Role, quote(w.inHome(passFile)))
}

func (w *worker) stream(src source) error {
	const knowsPrimaries = 14
	conninfo := w.conninfo(src) + " application_name=" + w.host.Node
	if w.version() >= knowsPrimaries {
		conninfo += " target_session_attrs=primary"
	}
	changed, err := w.put(w.inHome(upstreamConf), upstreamText(conninfo, rules.SlotName(w.host.Node)))
	if changed {
		w.info("following %s", src.node)
		defer w.hurry()
	}
	return w.reloadAfter(changed, err)
}

func (w *worker) rejoin(ctx context.Context, now *sight, local rules.Local, src source) error {
	plan := rules.Rejoin(local, src.Source)
	switch {
	case plan.Remedy == rules.Refuse:
		return fmt.Errorf("%s is not a copy of the database on %s; stop its server, and move it away to get one", w.DataDir, src.node)
	case local.System != 0 && !local.HalfRewound && !w.isAdopted():
		w.info("%s holds a copy of the database on %s, so baton takes it on", w.DataDir, src.node)
		defer w.hurry()
		return w.adopt()
	case now.err == nil && !now.Recovering:
		return w.replacing(ctx, src, func() error {
			w.warn("stopping PostgreSQL: it is writable, but %s is the active node", src.node)
			w.led()
			return w.stop(ctx, fastShutdown)
		})
	case plan.Remedy == rules.Rewind:
		return w.rewind(ctx, src, plan, local)
	case plan.Remedy == rules.Copy:
		return w.copyAfresh(ctx, src, plan.Why)
	}
	if now.err == nil {
		w.locked(func() { w.caughtUpAt = src.Flushed })
	}
	return errors.Join(w.startErr, w.asStandby(ctx, func() error { return errors.Join(w.waitFor(rules.WaitList{rules.Nobody}), w.stream(src)) }))
}

// confirm asks etcd, since this node's idea of the active one may be stale, and a deposed primary may still answer.
// A node that the record has as in sync may hold the only copy of a commit.
func (w *worker) confirm(ctx context.Context, src source) error {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	known := w.group.View().Records
	records, err := w.group.Read(ctx)
	switch {
	case err != nil:
		return fmt.Errorf("waiting for etcd to confirm that %s is active: %w", src.node, err)
	case records.Active() != src.node || known != nil && records.Term.Before(known.Term):
		return fmt.Errorf("waiting for etcd to confirm that %s is active", src.node)
	case records.Term.IsInSync(w.host.Node):
		return fmt.Errorf("waiting for %s to strike this node off the in-sync set", src.node)
	}
	return nil
}

// replacing is asStandby for a change that gives up what this node has.
func (w *worker) replacing(ctx context.Context, src source, change func() error) error {
	if err := w.confirm(ctx, src); err != nil {
		return err
	}
	return w.asStandby(ctx, change)
}
