package guard

// The notify hook is apart from the rules: nothing waits for it, so no promise rests on it. The guard
// runs it, because only the guard sees every change, those after the supervisor's death included.

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard/ledger"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
	"baton/internal/sys/hostlock"
)

// Notify is the name of the hook that is told of each change of state.
const Notify core.Hook = "notify"

const (
	// maxNotices is how many may wait. Beyond that the oldest goes, so that the last word is always the true one.
	maxNotices = 32
	// supervisorSilence is how long the guard leaves it to the supervisor to say what follows a demotion that it asked for.
	supervisorSilence = 5 * time.Second
	// turnSuffix names the lock that keeps the notices of successive instances in order.
	turnSuffix    = "+notify"
	turnDiskLimit = time.Second
)

// notice is one run of the notify hook. Its Seq is 0 if it is the guard's own.
type notice struct {
	Seq     uint64
	Context hooks.Context
}

// Notify has the guard run the notify hook after all earlier runs. A replacement of the guard repeats what had not ended.
func (h *Handle) Notify(c hooks.Context) {
	h.link.mu.Lock()
	defer h.link.mu.Unlock()
	h.notices++
	n := notice{h.notices, c}
	h.state.Spec.State = c.State
	h.state.Notices = append(h.state.Notices[max(len(h.state.Notices)-maxNotices, 0):], n)
	h.send(request{Notify: &n}, false)
}

func (h *Handle) notified(seq uint64) {
	h.state.Notices = slices.DeleteFunc(h.state.Notices, func(n notice) bool { return n.Seq <= seq })
}

// notifier is a service's queue of notices. The service's lock covers it.
type notifier struct {
	latest  hooks.State // of the last one that was queued
	count   uint64      // of all that were queued
	waiting []notice
	working bool
	spilled bool
}

// adoptNotices starts where an earlier guard left off.
func (svc *service) adoptNotices(unfinished []notice) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	for _, n := range unfinished {
		svc.queueNotice(n)
	}
	svc.notifier.latest = svc.spec.State
}

func (svc *service) notify(n notice) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	svc.queueNotice(n)
}

// notifyUnasked tells of a change that the supervisor cannot.
func (svc *service) notifyUnasked(state hooks.State, term uint64, why string) {
	c := svc.spec.Context
	c.Hook, c.State, c.Role, c.Term, c.Reason = string(Notify), state, string(core.RoleStandby), term, why
	svc.queueNotice(notice{Context: c})
}

// notifyDemoted follows the end of a demotion. Under a supervisor that is gone, notifyStopped says it all.
func (svc *service) notifyDemoted(job Job) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	q := &svc.notifier
	if q.latest != hooks.StateActive || !svc.spec.Notify.IsSet() {
		return
	}
	count, wait, why := q.count, time.Duration(0), job.Context.Reason
	if job.ID != 0 {
		wait, why = supervisorSilence, why+", and the supervisor does not respond"
	}
	time.AfterFunc(wait, func() {
		svc.mu.Lock()
		defer svc.mu.Unlock()
		if q.count == count && !svc.gone {
			svc.notifyUnasked(hooks.StateUnfit, job.Context.Term, why)
		}
	})
}

// notifyStopped is the last notice. A frozen service stays active, so it gets none.
func (svc *service) notifyStopped() {
	if svc.rules.Marks().Frozen != 0 {
		return
	}
	why := "baton has stopped"
	if svc.died {
		why = "the supervisor died"
	}
	svc.notifyUnasked(hooks.StateStopped, svc.rules.Deadline().Term, why)
}

func (svc *service) queueNotice(n notice) {
	q := &svc.notifier
	if !svc.spec.Notify.IsSet() || n.Context.State == q.latest {
		return
	}
	if len(q.waiting) == maxNotices {
		if !q.spilled {
			svc.log.Warn(fmt.Sprintf("the notify hook is %d changes behind, so it will miss the oldest; make it quicker, or shorten its timeout", maxNotices))
		}
		q.waiting, q.spilled = q.waiting[1:], true
	}
	q.latest, q.count, q.waiting = n.Context.State, q.count+1, append(q.waiting, n)
	if !q.working {
		q.working = true
		spec := svc.spec
		svc.g.notifying.Go(func() { svc.runNotices(&spec) })
	}
}

// nextNotice also returns the settings that are in force for it.
func (svc *service) nextNotice() (n notice, spec ServiceSpec, ok bool) {
	svc.mu.Lock()
	defer svc.mu.Unlock()
	q := &svc.notifier
	if len(q.waiting) == 0 {
		q.waiting, q.working, q.spilled = nil, false, false
		return n, spec, false
	}
	n, q.waiting = q.waiting[0], q.waiting[1:]
	return n, svc.spec, true
}

func (svc *service) runNotices(first *ServiceSpec) {
	defer svc.awaitTurn(first)()
	// It has a ledger of its own, or a role hook would kill it as a leftover.
	running := ledger.New(string(svc.files) + ".notify")
	_ = running.KillLeftover(context.Background()) // the hook runs regardless
	for {
		n, spec, ok := svc.nextNotice()
		if !ok {
			return
		}
		r := jobRun{svc: svc, job: Job{ID: n.Seq, Hook: Notify}}
		result := running.Run(context.Background(), hooks.Spec{
			Command: spec.Notify, Dir: spec.Dir, Env: hooks.Environ(spec.Environ, n.Context),
			OnLine: func(line string) { r.log(logLine{Level: slog.LevelInfo, Text: line}) },
		}, true, func(string) {})
		if !result.OK() {
			r.log(logLine{Level: slog.LevelWarn, Text: fmt.Sprintf("notify failed for %s, which changes nothing: %s", n.Context.State, result)})
		}
		if n.Seq != 0 {
			svc.tell(reply{Notified: n.Seq})
		}
	}
}

// awaitTurn waits until an earlier baton's guard has run its last notices, which it does after letting go of the host lock.
// It goes on without the lock if run_dir fails, or once that guard has had the time for a full queue.
func (svc *service) awaitTurn(spec *ServiceSpec) (release func()) {
	ctx, cancel := context.WithTimeout(context.Background(), (maxNotices+1)*min(spec.Notify.Timeout, time.Hour)+hooks.KillWait)
	released := make(chan struct{})
	take := func() error {
		lock, err := hostlock.TryAcquire(svc.files.dir(), spec.Context.Service+turnSuffix, spec.Context.Node)
		if err == nil {
			go func() { <-released; _ = lock.Close() }() // also if the disk answers late
		}
		return err
	}
	defer cancel()
	for {
		err := svc.turnDisk.Do(ctx, turnDiskLimit, take)
		if _, held := errors.AsType[*hostlock.HeldError](err); !held || !clock.Sleep(ctx, 20*time.Millisecond) {
			return func() { close(released) }
		}
	}
}

// finishNotices has the process outlive its supervisor until the last notice has run. It must keep nothing else waiting.
func (g *guard) finishNotices() {
	g.lifeline.letGo()
	limit := core.Never
	if g.watchdogs.running() {
		limit = turnDiskLimit // the next guard needs the device, to prevent the reset
	}
	bounded.Start(func() bool { g.notifying.Wait(); return true }).Wait(limit, false)
}
