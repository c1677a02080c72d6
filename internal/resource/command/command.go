// Package command is the kind of step that has a command to start it, one to stop it, and perhaps one to check it.
package command

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"unicode"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/hookcheck"
	"baton/internal/resource"
)

type step struct {
	config.Step
	host resource.Host
}

// New is a resource.New.
func New(_ context.Context, settings config.Step, host resource.Host) resource.Resource {
	return step{settings, host}
}

// Describe takes any mount for one of a shared disk.
func (s step) Describe(context.Context) (config.StepTraits, []resource.Finding) {
	text := strings.Join(slices.Concat(s.Step.Start.Argv, s.Step.Stop.Argv, []string{s.Step.Start.Shell, s.Step.Stop.Shell}), " ")
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsLetter(r) })
	return config.StepTraits{Storage: slices.Contains(words, "mount") || slices.Contains(words, "umount")}, nil
}

func (s step) Preflight(context.Context) []resource.Finding {
	var found []resource.Finding
	for _, named := range []struct {
		part    string
		command hooks.Command
	}{{"start", s.Step.Start}, {"stop", s.Step.Stop}, {"check", s.Step.Check}} {
		c := named.command
		c.User = cmp.Or(c.User, s.User)
		found = append(found, resource.Inspect(named.part, c, s.host.Dir)...)
		if named.part != "start" && hookcheck.EndsInBackground(c) {
			found = append(found, resource.Finding{Part: named.part, Warning: true,
				Text: named.part + " ends in `&`, so it succeeds at once, whatever becomes of the command; remove the `&`"})
		}
	}
	return found
}

func (s step) Start(ctx context.Context) error { return s.run(ctx, s.Step.Start) }

func (s step) Stop(ctx context.Context) error { return s.run(ctx, s.Step.Stop) }

func (s step) run(ctx context.Context, c hooks.Command) error {
	if result := s.host.Run(ctx, hooks.Spec{Command: c}); !result.OK() {
		return errors.New(result.String())
	}
	return nil
}

// Probe never says Stopped, since an exit code cannot tell that from "broken".
func (s step) Probe(ctx context.Context) resource.Status {
	if !s.Step.Check.IsSet() {
		return resource.Status{State: resource.Unknown}
	}
	switch result := s.check(ctx); {
	case result.OK():
		return resource.Status{State: resource.Running}
	case result.Exited(), result.StartError != "": // the check may be on a disk that an earlier step mounts
		return resource.Status{State: resource.Unknown, Reason: result.String()}
	default:
		return resource.Status{State: resource.Failed, Reason: result.String()}
	}
}

func (s step) Check(ctx context.Context) resource.Status {
	if !s.Step.Check.IsSet() {
		return resource.Status{State: resource.Running}
	}
	if result := s.check(ctx); !result.OK() {
		return resource.Status{State: resource.Failed, Reason: result.String()}
	}
	return resource.Status{State: resource.Running}
}

func (s step) check(ctx context.Context) hooks.Result {
	return s.host.Run(ctx, hooks.Spec{Command: s.Step.Check, KillLeftovers: true})
}
