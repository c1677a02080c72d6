package guard

import (
	"context"
	"errors"
	"log/slog"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/guard/ledger"
	"baton/internal/guard/rules"
	"baton/internal/sys/hostlock"
)

// jobRun is a job under way, with the settings that were in force when it began.
type jobRun struct {
	svc  *service
	job  Job
	spec ServiceSpec
}

// execute runs a job. Steps start before its command, and stop after it.
func (svc *service) execute(ctx context.Context, job Job, spec ServiceSpec) error {
	r, stops := &jobRun{svc, job, spec}, job.Stops()
	if job.Hook == core.BecomeStandby {
		defer svc.notifyDemoted(job)
	}
	<-svc.firstSweep
	survivors := svc.sweep(ctx, spec.Files.Ledger())
	if survivors != nil && !stops {
		return survivors
	}
	if !r.mayStart() {
		return rules.ErrPastDeadline
	}
	if job.Steps != nil {
		if err := r.walk(ctx).Follow(*job.Steps); err != nil {
			return err
		}
	}
	if err := r.runCommand(ctx); err != nil {
		return err
	}
	if job.Hook == core.BecomeStandby {
		walk := r.walk(ctx)
		walk.Doubt = survivors
		if err := walk.StopAll(); err != nil {
			return err
		}
	}
	return survivors
}

func (r *jobRun) runCommand(ctx context.Context) error {
	svc, job := r.svc, &r.job
	if !job.Command.IsSet() {
		return nil
	}
	if !job.Stops() { // the ledger needs it
		if err := svc.onDisk(ctx, rules.StartLimit, func() error { return hostlock.EnsureDir(svc.files.dir()) }); err != nil {
			return err
		}
	}
	result := r.run(ctx, hooks.Spec{
		Command: job.Command, Dir: r.spec.Dir, Env: hooks.Environ(r.spec.Environ, job.Context),
		OnLine:   func(line string) { r.log(logLine{Level: slog.LevelInfo, Text: line}) },
		MayStart: r.mayStart,
	}, job.Stops())
	if !result.OK() {
		return errors.New(result.String())
	}
	return nil
}

// run runs one program, and has it in the ledger meanwhile. One that stops something runs even if that cannot be written.
func (r *jobRun) run(ctx context.Context, spec hooks.Spec, stops bool) hooks.Result {
	svc := r.svc
	result := r.spec.Files.Ledger().Run(ctx, spec, stops, func(name string) { svc.tell(reply{Running: &name}) })
	if result.Survivors {
		svc.swept.Store(false)
	} else {
		svc.tell(reply{Running: new("")})
	}
	if result.Warning != "" {
		r.log(logLine{Level: slog.LevelWarn, Text: result.Warning})
	}
	return result
}

func (r *jobRun) mayStart() bool {
	r.svc.mu.Lock()
	defer r.svc.mu.Unlock()
	return r.svc.rules.MayStart(r.svc.now(), &r.job)
}

func (r *jobRun) log(line logLine) {
	r.svc.mu.Lock()
	defer r.svc.mu.Unlock()
	r.svc.report(r.job, line)
}

// sweep kills any hook of a guard that died, or that outlived SIGKILL, since it could undo the next one's work.
// While there can be none, a demotion needs nothing from run_dir.
func (svc *service) sweep(ctx context.Context, ledger *ledger.Ledger) error {
	if svc.swept.Load() {
		return nil
	}
	err := ledger.KillLeftover(ctx)
	svc.swept.Store(err == nil)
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
func (svc *service) report(job Job, line logLine) {
	if line.Hook = job.Hook; job.ID == 0 || svc.gone {
		line.write(svc.log)
	} else {
		svc.tell(reply{Log: &line})
	}
}
