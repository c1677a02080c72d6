package guard

import (
	"context"
	"errors"
	"log/slog"

	"baton/internal/core"
	"baton/internal/hooks"
	"baton/internal/hostlock"
)

// selfFence is the last resort after a failed demotion. It proves nothing by
// itself: it is there so that the next demotion succeeds, or the host goes down.
const selfFence core.Hook = "self_fence"

func (w *ward) start(job Job) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The supervisor may have learnt from etcd what run_dir has forgotten.
	w.dirty = w.dirty || job.Hook == core.BecomeStandby && !w.cleansed
	w.enqueue(job)
}

// enqueue runs job after all earlier ones. An ID of 0 marks one that the supervisor did not ask for.
func (w *ward) enqueue(job Job) {
	ctx, cancel := context.WithCancel(context.Background())
	before, done := w.idle, make(chan struct{})
	w.job, w.cancel, w.idle = job, cancel, done
	w.demoting = w.demoting || job.Hook == core.BecomeStandby && !job.stopgap
	go func() {
		defer close(done)
		defer cancel()
		<-before
		w.perform(ctx, job)
	}()
}

func (w *ward) kill(id uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.job.ID == id {
		w.cancel()
	}
}

func (w *ward) killUnlessDemoting() {
	if w.job.Hook != core.BecomeStandby {
		w.cancel()
	}
}

func (w *ward) perform(ctx context.Context, job Job) {
	var err error
	firstFailure := false
	switch job.Hook {
	case core.BecomeStandby:
		firstFailure, err = w.demote(ctx, job)
	case core.BecomeActive:
		if err = w.prepare(ctx); err == nil {
			err = w.execute(ctx, job)
		}
	default:
		err = w.execute(ctx, job)
	}
	done := core.HookDone{ID: job.ID, OK: err == nil}
	if err != nil {
		done.Detail = hooks.Clean(err.Error(), 2*hooks.MaxLastWords)
	}
	if job.ID != 0 {
		w.tell(reply{Done: &done})
	} else if err != nil {
		w.log.Error(string(job.Hook) + " failed: " + done.Detail)
	}
	if firstFailure {
		w.fenceSelf(job, done.Detail)
	}
}

var errPastDeadline = errors.New("it was not started, because the node's deadline has passed")

// prepare makes sure, before become_active, that a failure of baton cannot leave the service active unnoticed.
func (w *ward) prepare(ctx context.Context) error {
	w.mu.Lock()
	w.promoting, w.ownsMark = true, true
	w.mu.Unlock()
	err := w.writeMarks(ctx, startLimit)
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.promoting = false; err != nil {
		return err
	}
	if !w.mayServe() {
		return errPastDeadline
	}
	w.soil()
	w.armed = true
	return w.armClaim()
}

// demote runs the demotion, unless the guard has just done so unasked.
func (w *ward) demote(ctx context.Context, job Job) (firstFailure bool, err error) {
	w.mu.Lock()
	cleansed := w.cleansed
	w.mu.Unlock()
	switch {
	case job.Failure != "":
		err = errors.New(job.Failure)
	case !cleansed:
		err = w.execute(ctx, job)
	}
	if err == nil && job.stopgap {
		return false, nil
	}
	if firstFailure = w.judge(err); err == nil {
		// Last: a replacement stops the watchdog only if it finds the mark.
		_ = w.writeMarks(context.Background(), briefly) // at worst the next instance demotes once more
	}
	return firstFailure, err
}

// judge notes how a demotion ended, and stops either the watchdog or its feeding.
func (w *ward) judge(err error) (firstFailure bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	firstFailure, w.failed, w.armed = err != nil && !w.failed, err != nil, false
	w.moveClaim()
	w.verdict.Broadcast()
	if err != nil {
		return firstFailure
	}
	w.dirty, w.cleansed = false, true
	if err := w.releaseClaim(); err != nil {
		w.log.Error("cannot stop the watchdog", "err", err)
	}
	return false
}

func (w *ward) fenceSelf(demotion Job, failure string) {
	w.mu.Lock()
	job := Job{ID: demotion.ID, Hook: selfFence, Command: w.charge.SelfFence, Context: demotion.Context}
	w.mu.Unlock()
	if !job.Command.IsSet() {
		return
	}
	job.Context.Hook, job.Context.Reason = string(selfFence), "the demotion failed: "+failure
	w.report(job, slog.LevelWarn, "running self_fence, because the demotion failed")
	if err := w.execute(context.Background(), job); err != nil {
		w.report(job, slog.LevelWarn, "self_fence failed: "+err.Error())
	}
}

// execute runs a job's command. Only what stops the service, or is a standby's, may start past the deadline.
func (w *ward) execute(ctx context.Context, job Job) error {
	w.mu.Lock()
	charge := w.charge
	w.mu.Unlock()
	stops := job.Hook == core.BecomeStandby || job.Hook == selfFence
	mayStart := func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return stops || job.Hook == core.DataChanged || w.mayServe()
	}
	ledger := charge.Files.Ledger()
	survivors := w.sweep(ctx, ledger)
	if survivors != nil && !stops {
		return survivors
	}
	if !mayStart() {
		return errPastDeadline
	}
	if !job.Command.IsSet() {
		return survivors
	}
	if !stops { // the ledger needs it
		if err := w.onDisk(ctx, startLimit, func() error { return hostlock.EnsureDir(w.files.dir()) }); err != nil {
			return err
		}
	}
	result := hooks.Run(ctx, hooks.Spec{
		Command: job.Command, Dir: charge.Dir, Env: hooks.Environ(charge.Environ, job.Context),
		OnLine: func(line string) { w.report(job, slog.LevelInfo, line) },
		Ledger: ledger, LedgerBestEffort: stops, MayStart: mayStart,
		OnRecord: func(name string) { w.tell(reply{Running: &name}) },
	})
	if result.Survivors {
		w.swept = false
	} else {
		w.tell(reply{Running: new("")})
	}
	if result.Warning != "" {
		w.report(job, slog.LevelWarn, result.Warning)
	}
	if !result.OK() {
		return errors.New(result.String())
	}
	return survivors
}

// sweep kills any hook of a guard that died, or that outlived SIGKILL, since it could undo the next one's work.
// While there can be none, a demotion needs nothing from run_dir. Jobs take turns, so swept needs no lock.
func (w *ward) sweep(ctx context.Context, ledger *hooks.Ledger) error {
	if w.swept {
		return nil
	}
	err := ledger.KillLeftover(ctx)
	w.swept = err == nil
	return err
}

// sweepFirst has a new guard look while it can: run_dir may be out of reach by the next demotion.
func (w *ward) sweepFirst(running string) {
	done, ledger := make(chan struct{}), w.files.Ledger()
	ledger.Recall(running)
	w.idle = done
	go func() {
		defer close(done)
		_ = w.sweep(context.Background(), ledger) // the next hook tries again
	}()
}

// report logs through the supervisor if it asked for the job and is still there.
func (w *ward) report(job Job, level slog.Level, text string) {
	w.mu.Lock()
	direct := job.ID == 0 || w.closed
	w.mu.Unlock()
	if line := (logLine{Level: level, Hook: job.Hook, Text: text}); direct {
		line.write(w.log)
	} else {
		w.tell(reply{Log: &line})
	}
}
