package cli

import (
	"slices"

	"github.com/urfave/cli/v2"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:      "set",
			Usage:     "set the requested state of the service",
			ArgsUsage: "started|stopped|disabled|ignored",
			Description: "started:  keep one node active\n" +
				"stopped:  keep none active, but still fence a node that fails\n" +
				"disabled: keep none active, and fence nobody; the only way out of the error state\n" +
				"ignored:  leave the service and its address as they are",
			Flags:  waitFlags(),
			Before: func(c *cli.Context) error { return wantChoice(c, 1, "started", "stopped", "disabled", "ignored") },
			Action: withRecords(runSet),
		}
	})
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "pause",
			Usage:  "freeze the group: no hook runs and nothing fails over, and baton can be stopped or upgraded",
			Flags:  waitFlags(),
			Action: withRecords(runPause),
		}
	})
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "resume",
			Usage:  "thaw a paused group",
			Flags:  waitFlags(),
			Action: withRecords(runResume),
		}
	})
}

func runResume(c *cli.Context, g *group, s *record.Snapshot) error {
	return g.order(c, s, setPaused(false), resumed)
}

func resumed(s *record.Snapshot) progress {
	switch {
	case s.Control.Paused:
		return failed("somebody has paused the group again meanwhile")
	case s.Control.Freezes():
		return done("the group is resumed, but the service is set to ignored, so it stays frozen until `baton set started`")
	case thawing(s) != "":
		return waiting("%s", thawing(s))
	}
	return done("the group is resumed. %s", whereabouts(s))
}

// thawing returns what a frozen term waits for, or "" if the term is not frozen.
func thawing(s *record.Snapshot) string {
	if !s.Term.IsHeld() {
		return ""
	}
	node := s.Term.Holder.Node
	switch m := s.Member(node); {
	case s.Term.Frozen && m == nil:
		return "the role is frozen on " + node + ", where no baton is running. Start `baton run` there. " + status.FenceAdvice(node)
	case s.Term.Frozen || m != nil && m.Frozen:
		return node + " has yet to thaw its term"
	}
	return ""
}

func runSet(c *cli.Context, g *group, s *record.Snapshot) error {
	want := wish{state: record.State(c.Args().First()), wasActive: s.Active()}
	if want.state == record.Ignored {
		return runIgnore(c, g, s, want.judge)
	}
	return g.order(c, s, setState(want.state), want.judge)
}

func setState(state record.State) decision {
	return func(s *record.Snapshot) (*record.Change, error) {
		change, err := core.SetState(s, state)
		return change, refusal(s, "", err)
	}
}

// wish follows the group to a requested state.
type wish struct {
	state     record.State
	wasActive string
}

func (w wish) judge(s *record.Snapshot) progress {
	result := "the service is " + string(w.state)
	switch {
	case s.State() == record.Error:
		return failed("%s", status.Held(s))
	case s.State() != w.state:
		return failed("somebody has set the service to %s meanwhile", s.State())
	case w.state == record.Ignored:
		return frozen(s, result, "baton set started")
	case s.Control.Paused:
		return done("the service is set to %s, but the group is paused: that takes effect with `baton resume`", w.state)
	case thawing(s) != "":
		return waiting("%s", thawing(s))
	case w.state != record.Started:
		return w.stopped(s, result)
	case s.Active() != "":
		return done("%s. %s", result, whereabouts(s))
	case len(s.Members) == 0:
		return failed("the service is set to started. %s", whereabouts(s))
	}
	return waiting("%s", status.Blocked(s))
}

func (w wish) stopped(s *record.Snapshot, result string) progress {
	t := s.Term
	switch {
	case s.Active() != "":
		return waiting("%s is demoting", s.Active())
	case t.IsHeld():
		return waiting("%s", status.Blocked(s))
	case t == nil || len(t.Unproven) == 0:
		return done("%s. Nobody is active until `baton set started`.", result)
	}
	node := t.Unproven[0].Node
	doubt := node + " is not proven stopped, so its service may still be active. " + status.FenceAdvice(node)
	if w.state == record.Stopped {
		return waiting("%s", doubt)
	}
	if slices.ContainsFunc(t.Unproven, func(u record.Suspect) bool { return u.Node == w.wasActive }) {
		return failed("the service is set to disabled, but %s did not stop cleanly: %s. %s", w.wasActive, t.Story.Ended, status.FenceAdvice(w.wasActive))
	}
	return done("%s, and nobody is fenced. %s", result, doubt)
}
