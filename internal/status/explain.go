package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
)

func fenceCommand(node string) string { return "baton fence " + node + " --confirm" }

// FenceAdvice tells the operator how to declare a node off.
func FenceAdvice(node string) string {
	return fmt.Sprintf("If you have made sure that %s is off, type `%s`.", node, fenceCommand(node))
}

// Serves is s.Active, but for a holder that has begun to demote: its address is off, though its term says so only afterwards.
func Serves(s *record.Snapshot) string {
	if retiring(s) != nil {
		return ""
	}
	return s.Active()
}

// retiring returns the holder if it is demoting, or nil.
func retiring(s *record.Snapshot) *record.Member {
	if !s.Locked() {
		return nil
	}
	if m := s.Member(s.Term.Holder.Node); m != nil && m.Instance == s.Term.Holder.Instance && m.Retiring.Term == s.Term.Number {
		return m
	}
	return nil
}

// Blocked says why nobody serves, and the way out.
func Blocked(s *record.Snapshot) string { return explain(s).String() }

func explain(s *record.Snapshot) explanation {
	held := heldBy(s)
	if len(held) == 0 || s.Term.IsHeld() || len(s.Members) == 0 {
		e := vacancy(s)
		e.problems = append(held, e.problems...)
		return e
	}
	return explanation{"No node may take over.", slices.Concat(held, suspectProblems(s), downProblems(s))}
}

// Held says which of the operator's requests, or the error state, keeps every
// node from taking over, and what to type. It is "" if none does.
func Held(s *record.Snapshot) string { return explanation{problems: heldBy(s)}.String() }

func heldBy(s *record.Snapshot) (causes []Problem) {
	switch state := s.State(); state {
	case record.Error:
		mend := either(s.Term.NoRoom, "Bring a node back or make room (`baton plan` shows the memory in use)", "Mend it")
		causes = append(causes, Problem{
			Kind: InError, Text: sentence("The service is in the error state: " + s.Term.Error),
			Advice: mend + ", then type `baton set disabled` and `baton set started`.", Command: "baton set disabled && baton set started",
		})
	case record.Started:
	default:
		causes = append(causes, Problem{
			Kind: NotStarted, Text: fmt.Sprintf("The service is set to %s.", state),
			Advice: "Type `baton set started` to have a node serve.", Command: "baton set started",
		})
	}
	if s.Control.Paused {
		causes = append(causes, Problem{Kind: Paused, Text: "The group is paused, so nobody takes over.", Advice: "Type `baton resume`.", Command: "baton resume"})
	}
	return causes
}

func unproven(s *record.Snapshot) []string {
	nodes := []string{}
	if s.Term != nil {
		for _, suspect := range s.Term.Unproven {
			nodes = append(nodes, suspect.Node)
		}
	}
	return nodes
}

func suspectProblems(s *record.Snapshot) (found []Problem) {
	if s.Term != nil {
		for _, u := range s.Term.Unproven {
			found = append(found, suspectProblem(s, u))
		}
	}
	return found
}

// NotStopped says why a node on the fencing list may still be active, and what to do.
func NotStopped(s *record.Snapshot, u record.Suspect) string {
	return explanation{problems: []Problem{suspectProblem(s, u)}}.String()
}

func suspectProblem(s *record.Snapshot, u record.Suspect) Problem {
	p := Problem{
		Node: u.Node, Kind: NotProven, Text: u.Node + " is not proven stopped, so its service may still be active.",
		Advice: FenceAdvice(u.Node), Command: fenceCommand(u.Node),
	}
	if !u.DemotionFailed {
		return p
	}
	why, retries := "", ", and start baton there"
	if m := s.Member(u.Node); m != nil {
		why, retries = m.Trouble, ", which keeps trying it"
	} else if s.Term.Number == u.Term {
		why = s.Term.Story.Ended
	}
	p.Kind, p.Text = DemotionFailed, u.Node+" failed to demote"+detail(why)+", so its service may still be active."
	p.Advice = "Mend become_standby_from_active on " + u.Node + retries + ", or power it off. " + p.Advice
	return p
}

// vacancy says what the nodes themselves are waiting for.
func vacancy(s *record.Snapshot) explanation {
	switch t := s.Term; {
	case retiring(s) != nil:
		return explanation{summary: demoting(retiring(s))}
	case t.IsHeld() && t.Frozen:
		return explanation{summary: t.Holder.Node + " has come back without the service that it had left frozen, as after a reboot. " + either(s.Control.Freezes(),
			"It takes over again once the group is thawed.", "The role is kept for it while its health check has time to pass; then the best node takes over.")}
	case s.Locked():
		return takingOver(s)
	case t.IsHeld():
		return lockLost(s)
	case len(s.Members) == 0:
		start := Problem{Kind: NodeDown, Advice: "Start `baton run` on each node, or check `service` and `etcd.prefix`.", Command: "baton run"}
		return explanation{"No node is running baton for this service.", append([]Problem{start}, downProblems(s)...)}
	}
	return election(s)
}

func demoting(m *record.Member) string {
	return m.Node + " is demoting" + detail(m.Retiring.Why) + ". Nobody takes over before that has ended."
}

func takingOver(s *record.Snapshot) explanation {
	holder := s.Term.Holder.Node
	waiting, m := "it has stopped saying how far it is", s.Member(holder)
	if m != nil {
		waiting = cmp.Or(m.Waiting, "just begun")
	}
	e := explanation{summary: sentence(holder + " is taking over: " + waiting)}
	if s.Control.Stops() {
		e.summary = sentence(holder + " holds a term, only to fence the nodes that failed: " + waiting)
	}
	for _, suspect := range s.Term.Unproven {
		if suspect.Node != holder && waitsFor(m, suspect.Node) {
			e.problems = append(e.problems, suspectProblem(s, suspect))
		}
	}
	e.problems = append(e.problems, earlierFailures(s)...)
	return e
}

// waitsFor reports whether m, which may be nil, waits for node to be proven stopped.
func waitsFor(m *record.Member, node string) bool {
	if m == nil {
		return false
	}
	if m.ClusterHook != "" {
		return m.WaitingFor == node
	}
	// The first release records no ClusterHook, and says this only in words. db1 must not be found in db10.
	return strings.Contains(m.Waiting+" ", " for "+node+" ") || strings.Contains(m.Waiting, " for "+node+"'s ")
}

func lockLost(s *record.Snapshot) explanation {
	t := s.Term
	var wait string
	witnessRuns := slices.ContainsFunc(t.Witnesses, func(w record.Witness) bool { return s.Member(w.Node) != nil })
	switch {
	case len(s.Members) == 0:
		wait = "No node is in touch with etcd: start `baton run` on the nodes."
	case len(t.Witnesses) == 0:
		wait = fmt.Sprintf("The others take over once the lock has been gone for %v.", t.Timings.LeaseTTL)
	case witnessRuns:
		wait = "Its witnesses end its term once they have stopped hearing it."
	case t.Timings.Grace == record.Unlimited:
		wait = "Its witnesses are gone too, so they may all be alive and only cut off from etcd. The others wait until one of them is back."
	default:
		wait = fmt.Sprintf("Its witnesses are gone too, so the others wait %v (lease_ttl and outage_grace).", t.Timings.LeaseTTL+t.Timings.Grace)
	}
	holder := Problem{Node: t.Holder.Node, Kind: Waiting, Text: wait, Advice: FenceAdvice(t.Holder.Node), Command: fenceCommand(t.Holder.Node)}
	return explanation{t.Holder.Node + " has lost its lock, but may still be serving.", append([]Problem{holder}, downProblems(s)...)}
}

// election explains a vacant term. It names every candidate, since the pool's load may decide between them.
func election(s *record.Snapshot) explanation {
	var (
		candidates []string
		problems   []Problem
		fenceFails bool
	)
	canServe := slices.ContainsFunc(s.Members, func(m record.Member) bool { return !m.WitnessOnly })
	for i := range s.Members {
		m := &s.Members[i]
		switch obstacle := core.Obstacle(s, m); {
		case obstacle == "" && silent(s, m):
			problems = append(problems, Problem{Node: m.Node, Kind: NotProven, Text: m.Node + " lost its term, and has not been heard from since."})
		case obstacle == "":
			candidates = append(candidates, m.Node)
		case obstacle == record.WitnessOnly && canServe:
			problems = append(problems, Problem{Node: m.Node, Kind: ProblemKind(obstacle), Text: m.Node + " is witness_only."})
		default:
			problems = append(problems, obstacleProblem(s, m, obstacle))
			fenceFails = fenceFails || obstacle == record.BackingOff && m.CanFence
		}
	}
	// A failed demotion is the cause of what follows, so it comes first.
	causes := slices.DeleteFunc(suspectProblems(s), func(p Problem) bool { return p.Kind != DemotionFailed && !fenceFails })
	switch {
	case len(candidates) == 0:
		return explanation{"No node can take over.", slices.Concat(causes, problems, downProblems(s))}
	case s.Term.Flapping():
		return explanation{fmt.Sprintf("The role is flapping, so the next takeover is held back for up to %v.", core.FlapDelay(s.Term)), append(causes, earlierFailures(s)...)}
	case slices.Contains(candidates, s.Term.Heir()):
		candidates = []string{s.Term.Heir()}
	}
	return explanation{strings.Join(candidates, " or ") + " is about to take over.", append(causes, earlierFailures(s)...)}
}

// earlierFailures keeps the last words of failed attempts in sight while the next attempt runs.
func earlierFailures(s *record.Snapshot) (found []Problem) {
	for _, m := range s.Members {
		if m.Trouble != "" {
			found = append(found, Problem{Node: m.Node, Kind: EarlierFailure, Text: sentence("Earlier on " + m.Node + ": " + m.Trouble)})
		}
	}
	return found
}
