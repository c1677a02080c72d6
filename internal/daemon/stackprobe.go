package daemon

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"sync"

	"baton/internal/config"
	"baton/internal/record"
	"baton/internal/resource"
	"baton/internal/resource/kinds"
	"baton/internal/resource/stack"
)

// findSteps works out which steps may be running here: those of a predecessor's account, and
// those of the settings that a probe finds. With any, the service counts as left active.
func (d *runDir) findSteps(ctx context.Context, cfg config.Config, log *slog.Logger) error {
	path := d.files.StackPath()
	stored, err := stack.Read(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("the record of the running steps is unusable, so they will be stopped with the present settings", "err", err)
		d.inherited.Active = true
		_ = os.Rename(path, path+".damaged") // or else the next start demotes once more
	}
	// Only the account's parameters can be trusted to find a step that it has as running.
	var others stack.List
	for _, e := range stack.Configured(cfg) {
		if i := stored.Index(e.Step.Name); i < 0 || !stored[i].MayRun() {
			others = append(others, e)
		}
	}
	unrecorded := len(stored) == 0 && (d.inherited.Active || d.inherited.Frozen != 0)
	var probes sync.WaitGroup
	for i := range others {
		probes.Go(func() { others[i] = probe(ctx, cfg, others[i], unrecorded, log) })
	}
	probes.Wait()
	d.steps = stored
	for _, e := range others {
		switch i := stored.Index(e.Step.Name); {
		case i >= 0 && e.MayRun():
			d.steps[i] = e
		case i < 0 && (e.MayRun() || len(stored) == 0):
			d.steps = append(d.steps, e)
		}
	}
	d.inherited.Active = d.inherited.Active || d.steps.MayRun()
	return ctx.Err()
}

// probe returns e with the state that it is in. unrecorded says that the service was left active, with no account of its steps.
func probe(ctx context.Context, cfg config.Config, e stack.Entry, unrecorded bool, log *slog.Logger) stack.Entry {
	life, end := context.WithCancel(ctx)
	defer end()
	log = log.With("step", e.Step.Name)
	site := kinds.SiteOf(cfg, "probe")
	site.Output, site.Log = slog.LevelDebug, func(level slog.Level, text string) { log.Log(ctx, level, text) }
	switch found := site.Open(life, e.Step).Probe(ctx); {
	case found.State == resource.Stopped:
	case found.State == resource.Unknown && !unrecorded:
		e.Unknown = true
	case found.State == resource.Unknown:
		e.State = record.StepRunning
	case found.State == resource.Running:
		e.State = record.StepRunning
		log.Warn("the step is running already, and is stopped unless this node has the role")
	default:
		e.State, e.Reason = record.StepFailed, cmp.Or(found.Reason, "its probe failed")
		log.Warn("the step may be running, and is stopped unless this node has the role", "why", e.Reason)
	}
	return e
}
