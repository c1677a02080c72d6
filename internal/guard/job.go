package guard

import (
	"context"
	"errors"
	"log/slog"

	"baton/internal/guard/rules"
	"baton/internal/hooks"
	"baton/internal/hostlock"
)

// execute runs a job's command.
func (w *ward) execute(ctx context.Context, job Job, charge Charge) error {
	stops, ledger := job.Stops(), charge.Files.Ledger()
	mayStart := func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return w.rules.MayStart(w.now(), &job)
	}
	report := func(level slog.Level, text string) {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.report(job, level, text)
	}
	<-w.firstSweep
	survivors := w.sweep(ctx, ledger)
	if survivors != nil && !stops {
		return survivors
	}
	if !mayStart() {
		return rules.ErrPastDeadline
	}
	if !job.Command.IsSet() {
		return survivors
	}
	if !stops { // the ledger needs it
		if err := w.onDisk(ctx, rules.StartLimit, func() error { return hostlock.EnsureDir(w.files.dir()) }); err != nil {
			return err
		}
	}
	result := hooks.Run(ctx, hooks.Spec{
		Command: job.Command, Dir: charge.Dir, Env: hooks.Environ(charge.Environ, job.Context),
		OnLine: func(line string) { report(slog.LevelInfo, line) },
		Ledger: ledger, LedgerBestEffort: stops, MayStart: mayStart,
		OnRecord: func(name string) { w.tell(reply{Running: &name}) },
	})
	if result.Survivors {
		w.swept = false
	} else {
		w.tell(reply{Running: new("")})
	}
	if result.Warning != "" {
		report(slog.LevelWarn, result.Warning)
	}
	if !result.OK() {
		return errors.New(result.String())
	}
	return survivors
}

// sweep kills any hook of a guard that died, or that outlived SIGKILL, since it could undo the next one's work.
// While there can be none, a demotion needs nothing from run_dir.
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
	ledger := w.files.Ledger()
	ledger.Recall(running)
	w.firstSweep = make(chan struct{})
	go func() {
		defer close(w.firstSweep)
		_ = w.sweep(context.Background(), ledger) // the next hook tries again
	}()
}

// report logs through the supervisor if it asked for the job and is still there.
func (w *ward) report(job Job, level slog.Level, text string) {
	if line := (logLine{Level: level, Hook: job.Hook, Text: text}); job.ID == 0 || w.gone {
		line.write(w.log)
	} else {
		w.tell(reply{Log: &line})
	}
}
