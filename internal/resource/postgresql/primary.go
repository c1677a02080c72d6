package postgresql

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

const (
	// stuckDisk is how long one write of the WAL may take.
	stuckDisk = 10 * time.Second
	// oddList outlasts the stages of a change of mode.
	oddList = 3 * standbyLimit
)

// primaryWatch is what the watcher remembers of a server that leads. It starts afresh with each promotion.
type primaryWatch struct {
	progress rules.Progress
	flow     rules.Flow
	last     sample
	// Each is since when something has been so, or zero: a write is under way, the
	// server's list is not the file's, and the file's does not suit min_synchronous.
	writing, differs, odd time.Time
	mendedAt              time.Time
	// short: commits wait for want of standbys.
	short bool
	// jammed: commits wait for one that the server cannot be made to let go, and another standby could take over.
	jammed bool
	// deaf: the server does not take the file's list.
	deaf bool
	// empty is since when commits need wait for nobody. released are those that did all the same, at releasedAt.
	empty, releasedAt time.Time
	released          []string
}

// lasting notes whether something is so, and returns for how long it has been.
func lasting(since *time.Time, is bool) time.Duration {
	if !is {
		*since = time.Time{}
		return 0
	}
	if since.IsZero() {
		*since = time.Now()
	}
	return time.Since(*since)
}

func (p *primaryWatch) diskStuck() bool {
	return !p.writing.IsZero() && time.Since(p.writing) > stuckDisk
}

// promised returns the standbys that this node's term has as in sync.
func (w *watcher) promised(v resource.View) []string {
	if v.Records == nil || !v.Records.Term.IsHeld() || v.Records.Term.Holder.Node != w.host.Node {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(v.Records.Term.InSync), func(node string) bool { return node == w.host.Node })
}

// watchPrimary compares what the server does with what the record promises. view is from before the look.
func (w *watcher) watchPrimary(view resource.View, now *sight) {
	p, after := &w.primary, w.group.View()
	if view.Records == nil || after.Records == nil {
		return
	}
	// One that has joined or left during the look may rightly be missing from it.
	still := w.promised(after)
	promised := slices.DeleteFunc(w.promised(view), func(node string) bool { return !slices.Contains(still, node) })
	w.keepMode(view, now, promised)

	nodes := slices.Clone(still)
	for _, m := range after.Records.Members {
		if m.Node != w.host.Node && !m.WitnessOnly {
			nodes = append(nodes, m.Node)
		}
	}
	slices.Sort(nodes)
	var elapsed time.Duration
	if !p.last.at.IsZero() {
		elapsed = now.at.Sub(p.last.at)
	}
	confirming := now.Senders.Confirming(now.SynchronousCommit)
	w.group.StandbysSeen(p.progress.Look(elapsed, now.Flushed, confirming, slices.Compact(nodes), still))
	inForce, _ := rules.ParseWaitList(now.Names)
	if why, is := p.flow.Look(elapsed, rules.Commits{List: inForce, Senders: confirming, Flushed: now.Flushed, Waiter: now.Waiter, Writing: now.Writing}); is {
		now.stalled = w.whyStalled(after, now, why)
	}
	lasting(&p.writing, now.Writing && now.Flushed == p.last.Flushed)
	p.last = now.sample
}

// keepMode mends the mode at once, even in a pause or without etcd, since the record goes on promising it.
func (w *watcher) keepMode(view resource.View, now *sight, promised []string) {
	p, list, least := &w.primary, w.waitList(), view.Config.PostgreSQL.MinSynchronous
	differs, weak := now.Names != list.Setting(), !rules.WaitsForFlush(now.SynchronousCommit)
	why := rules.Breach(promised, now.Names, now.SynchronousCommit, now.Senders)
	// A server that waits for more than it should keeps the promise, so its standbys keep their right to take over.
	inForce, _ := rules.ParseWaitList(now.Names)
	deaf, stricter := lasting(&p.differs, differs) > standbyLimit, len(inForce) > 0 && inForce.Covers(list)
	if deaf && !stricter {
		why = cmp.Or(why, "synchronous_standby_names is not what baton has set")
	}
	confirming := now.Senders.Confirming(now.SynchronousCommit)
	p.deaf = deaf
	p.jammed = deaf && stricter && len(promised) > 0 && !confirming.Reach(inForce, now.Flushed, 0)
	if weak {
		why = cmp.Or(why, "synchronous_commit is "+now.SynchronousCommit)
	}
	reread := now.Loaded != w.configured && !handsOffNow(view)
	if reread || (why != "" || deaf) && time.Since(p.mendedAt) > slowPace {
		changed, err := w.configure()
		if weak {
			err = errors.Join(err, w.insistOnFlush(now.SynchronousCommit))
		}
		if changed && differs {
			why = cmp.Or(why, "synchronous_standby_names was overruled")
		}
		if err := w.reloadAfter(changed || why != "" || deaf, err); err != nil {
			w.warn("%v", err)
		}
		if w.configured = now.Loaded; why != "" || deaf {
			p.mendedAt = time.Now()
		}
	}
	if lasting(&p.odd, !slices.Equal(list, list.AtLeast(least))) > oddList {
		why, p.odd = cmp.Or(why, "commits do not wait as min_synchronous says"), time.Time{}
	}
	if why != "" {
		w.group.ModeLost(why)
	}
	p.short = len(list.Nodes()) < least
}
