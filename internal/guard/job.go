package guard

import (
	"context"
	"errors"
	"log/slog"

	"baton/hooks"
	"baton/internal/guard/ledger"
	"baton/internal/guard/rules"
	"baton/internal/sys/hostlock"
)

// execute runs a job's command.
func (svc *service) execute(ctx context.Context, job Job, spec ServiceSpec) error {
	stops, ledger := job.Stops(), spec.Files.Ledger()
	mayStart := func() bool {
		svc.mu.Lock()
		defer svc.mu.Unlock()
		return svc.rules.MayStart(svc.now(), &job)
	}
	report := func(level slog.Level, text string) {
		svc.mu.Lock()
		defer svc.mu.Unlock()
		svc.report(job, level, text)
	}
	<-svc.firstSweep
	survivors := svc.sweep(ctx, ledger)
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
		if err := svc.onDisk(ctx, rules.StartLimit, func() error { return hostlock.EnsureDir(svc.files.dir()) }); err != nil {
			return err
		}
	}
	result := ledger.Run(ctx, hooks.Spec{
		Command: job.Command, Dir: spec.Dir, Env: hooks.Environ(spec.Environ, job.Context),
		OnLine:   func(line string) { report(slog.LevelInfo, line) },
		MayStart: mayStart,
	}, stops, func(name string) { svc.tell(reply{Running: &name}) })
	if result.Survivors {
		svc.swept = false
	} else {
		svc.tell(reply{Running: new("")})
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
func (svc *service) sweep(ctx context.Context, ledger *ledger.Ledger) error {
	if svc.swept {
		return nil
	}
	err := ledger.KillLeftover(ctx)
	svc.swept = err == nil
	return err
}

// sweepFirst has a new guard look while it can: run_dir may be out of reach by the next demotion.
func (svc *service) sweepFirst(running string) {
	ledger := svc.files.Ledger()
	ledger.Recall(running)
	svc.firstSweep = make(chan struct{})
	go func() {
		defer close(svc.firstSweep)
		_ = svc.sweep(context.Background(), ledger) // the next hook tries again
	}()
}

// report logs through the supervisor if it asked for the job and is still there.
func (svc *service) report(job Job, level slog.Level, text string) {
	if line := (logLine{Level: level, Hook: job.Hook, Text: text}); job.ID == 0 || svc.gone {
		line.write(svc.log)
	} else {
		svc.tell(reply{Log: &line})
	}
}
