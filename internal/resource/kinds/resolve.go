package kinds

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/sys/clock"
)

// askTimeout bounds a step's Describe, and its Preflight.
const askTimeout = 20 * time.Second

// Resolve asks each step's kind about it, and returns the settings with the steps' traits and the defaults that
// follow from them. Wrong settings give a config.Problems, and a step that does not answer another error.
func Resolve(ctx context.Context, cfg config.Config) (config.Config, error) {
	resolved, found := resolve(ctx, cfg)
	resolved.Notices = append(found.warnings, resolved.Notices...)
	return resolved, found.err()
}

// askAgainAfter is short, since fence.wait may be too short until the answer.
const askAgainAfter = 2 * time.Second

// AwaitAnswers resolves the settings again and again, until no timeout is a guess. It gives up when they are no longer wanted.
func AwaitAnswers(ctx context.Context, cfg config.Config, wanted func() bool) (_ config.Config, answered bool) {
	for clock.Sleep(ctx, askAgainAfter) && wanted() {
		if next, found := resolve(ctx, cfg); found.err() == nil && !next.Stack.IsGuessed() {
			return next, true
		}
	}
	return cfg, false
}

// Check is Resolve, and then looks at what the steps need of this host. The settings are usable even with an error.
func Check(ctx context.Context, cfg config.Config) (_ config.Config, warnings []string, err error) {
	cfg, found := resolve(ctx, cfg)
	if found.err() != nil {
		return cfg, found.warnings, found.err()
	}
	for i, a := range askEach(ctx, cfg, func(r resource.Resource, ctx context.Context) answer { return answer{findings: r.Preflight(ctx)} }) {
		// A standby lacks the programs that are on the shared disk.
		kind := cfg.Stack[i].Kind
		mayBeAbsent := cfg.Stack[:i].UsesStorage() && (kind == config.StepCommand || kind == config.StepProcess)
		for j := range a.findings {
			f := &a.findings[j]
			f.Warning = f.Warning || mayBeAbsent && f.Part != "user"
		}
		found.add(cfg, cfg.Stack[i], a)
	}
	return cfg, found.warnings, found.err()
}

func resolve(ctx context.Context, cfg config.Config) (_ config.Config, found report) {
	if cfg.WitnessOnly || len(cfg.Stack) == 0 {
		return cfg, found
	}
	var told []config.StepTraits
	for i, a := range askEach(ctx, cfg, describe) {
		told = append(told, a.traits)
		found.add(cfg, cfg.Stack[i], a)
	}
	return cfg.WithTraits(told), found
}

type answer struct {
	traits   config.StepTraits
	findings []resource.Finding
	// silence is set if the step did not answer in time, which says nothing of the settings.
	silence error
}

func describe(r resource.Resource, ctx context.Context) (a answer) { //nolint:revive // shaped like a method expression
	a.traits, a.findings = r.Describe(ctx)
	return a
}

// askEach asks all steps at once, so that slow ones cost one wait in all. A witness runs none.
func askEach(ctx context.Context, cfg config.Config, ask func(resource.Resource, context.Context) answer) []answer {
	if cfg.WitnessOnly {
		return nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, site := make([]answer, len(cfg.Stack)), SiteOf(cfg, "describe")
	var asked sync.WaitGroup
	for i, step := range cfg.Stack {
		if step.Kind == config.StepAddress {
			continue
		}
		asked.Go(func() {
			began := time.Now()
			a, err := call(ctx, site.Open(ctx, step), askTimeout, ask)
			if err == nil && time.Since(began) >= askTimeout {
				err = fmt.Errorf("no answer within %v", askTimeout)
			}
			a.silence = err
			answers[i] = a
		})
	}
	asked.Wait()
	return answers
}

type report struct {
	warnings []string
	problems config.Problems
	silent   []error
}

func (r *report) add(cfg config.Config, step config.Step, a answer) {
	if a.silence != nil {
		r.silent = append(r.silent, errors.New(cfg.StepProblem(step, "", "%v", a.silence).String()))
		return
	}
	for _, f := range a.findings {
		if p := cfg.StepProblem(step, f.Part, "%s", f.Text); f.Warning {
			r.warnings = append(r.warnings, p.String())
		} else {
			r.problems = append(r.problems, p)
		}
	}
}

func (r *report) err() error { return errors.Join(append(r.silent, r.problems.Err())...) }
