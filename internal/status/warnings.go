package status

import (
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
)

// warnings lists what is wrong, or weaker than it could be, though it blocks nothing now.
func warnings(s *record.Snapshot) []string {
	found := slices.Concat(flapping(s), cannotFreeze(s), failedChecks(s), leaseRule(s), suspects(s),
		timingOnly(s), rewritten(s), heldBack(s), disagreements(s), advice(s))
	return append([]string{}, found...) // never null in JSON
}

// leaseRule says when failover is slow because standbys are not witnesses.
func leaseRule(s *record.Snapshot) []string {
	if s.Active() == "" || s.Term.Frozen {
		return nil
	}
	holder := s.Member(s.Active())
	var deaf []string
	off := holder != nil && !holder.Heartbeat.IsValid()
	for i := range s.Members {
		switch m := &s.Members[i]; {
		case m == holder || isWitness(s, m):
		case !m.Heartbeat.IsValid():
			off = true
		default:
			deaf = append(deaf, fmt.Sprintf("%s (UDP %v)", m.Node, m.Heartbeat))
		}
	}
	rule := fmt.Sprintf("There is no witness, so the lease rule applies: a failover takes about %v, and an etcd outage stops the service.", 2*s.Term.Timings.LeaseTTL)
	firewall := "Heartbeats are not getting through between " + s.Active() + " and " + strings.Join(deaf, ", ") +
		". That is normal just after a takeover, a start or a node's death. If it lasts, let UDP pass both ways; heartbeat.listen fixes the port."
	switch {
	case len(s.Term.Witnesses) > 0 && len(deaf) > 0:
		return []string{firewall}
	case len(s.Term.Witnesses) > 0:
		return nil
	case off:
		return []string{rule + " Heartbeats are off: see heartbeat.listen."}
	case len(deaf) > 0:
		return []string{rule + " " + firewall}
	}
	return []string{rule + " Start baton on another node."}
}

func suspects(s *record.Snapshot) []string {
	if s.Active() == "" {
		return nil
	}
	var list phrases
	for _, u := range s.Term.Unproven {
		list.add(u.Node != s.Active(), "%s %s", failedToDemote(u), FenceAdvice(u.Node))
	}
	for _, u := range s.Term.Presumed {
		list = append(list, presumed(u)+" "+FenceAdvice(u.Node))
	}
	return list
}

func failedToDemote(u record.Suspect) string {
	text := fmt.Sprintf("%s failed to demote after its term %d, and its service may still be active. ", u.Node, u.Term)
	if !u.Fencing.Gate {
		return text + "Stop it there."
	}
	return text + "Its gate keeps clients out until become_standby_from_active succeeds, which baton keeps trying while it runs there. " +
		"Stop the service on " + u.Node + ", or mend the hook."
}

func presumed(u record.Suspect) string {
	switch {
	case u.DemotionFailed:
		return failedToDemote(u)
	case u.Fencing.Gate:
		return fmt.Sprintf("%[1]s is presumed stopped behind its gate: clients are shut out, but its service may still run. "+
			"It demotes when its baton is back, so see that `baton run` runs there. Until then, do not reload the firewall on %[1]s.", u.Node)
	}
	return u.Node + " is presumed stopped because its fence.wait passed, which is timing and not proof. It demotes when it comes back."
}

func timingOnly(s *record.Snapshot) []string {
	if !s.Term.IsHeld() || s.Term.Frozen || s.Term.Fencing.Watchdog > 0 || s.Term.Fencing.Gate {
		return nil
	}
	holder := s.Member(s.Term.Holder.Node)
	disk := s.Term.Fencing.Disk || holder != nil && holder.Fencing.Disk
	for i := range s.Members {
		switch m := &s.Members[i]; {
		case m.Node == s.Term.Holder.Node || m.WitnessOnly || m.CanFence:
		case disk:
			return []string{fmt.Sprintf("A shared disk may be mounted twice, which ruins it: if %s hangs, %s only waits %v (fence.wait) before it starts the stack. "+
				"Set fence.agents, hooks.trigger_fence or fence.watchdog.", s.Term.Holder.Node, m.Node, s.Term.Fencing.Wait)}
		case s.Term.Fencing.Wait > 0:
			return []string{fmt.Sprintf("Fencing is by timing, not proof: after a crash, a successor only waits %v (fence.wait). Set fence.ports, fence.agents, hooks.trigger_fence or fence.watchdog.", s.Term.Fencing.Wait)}
		}
	}
	return nil
}

func rewritten(s *record.Snapshot) []string {
	if s.Term == nil || !s.Term.Story.Rewritten {
		return nil
	}
	return []string{fmt.Sprintf("etcd was wiped or restored from a backup, and %s wrote its term again at %s. Find out why; this note goes with the next term.",
		s.Term.Holder.Node, s.Term.Story.BeganAt.Local().Format("2006-01-02 15:04:05"))}
}

// flapping says that the role fails wherever it goes, and how to end that.
func flapping(s *record.Snapshot) []string {
	t := s.Term
	if !t.Flapping() {
		return nil
	}
	where := ""
	if len(t.Tried) > 0 {
		where = ", on " + strings.Join(slices.Compact(slices.Sorted(slices.Values(t.Tried))), ", ")
	}
	return []string{fmt.Sprintf("The role is flapping: %d terms in a row failed soon after they began%s. A node that has had a try now waits %v before its next. "+
		"`baton history` says why each ended: mend that. Meanwhile `baton pause` keeps the role where it is, and `baton set stopped` stops the service.", t.Flaps, where, core.FlapDelay(t))}
}

func failedChecks(s *record.Snapshot) []string {
	var list phrases
	for _, m := range s.Members {
		list.add(m.FailedCheck != "", "%s counts as fit, but its health check fails now and then (%s). "+
			"It turns unfit once none passes for health.deadman. Mend the service or the check.", m.Node, m.FailedCheck)
	}
	return list
}

func cannotFreeze(s *record.Snapshot) []string {
	if !s.Term.IsHeld() {
		return nil
	}
	m := s.Member(s.Term.Holder.Node)
	if m == nil || m.CannotFreeze == "" {
		return nil
	}
	text := fmt.Sprintf("%s cannot freeze its term (%s), so its service would not outlive its baton: do not stop baton there. Mend that", m.Node, m.CannotFreeze)
	switch {
	case s.Control.Paused:
		text += ", or type `baton resume`"
	case s.Control.Freezes():
		text += ", or type `baton set started`"
	}
	return []string{text + "."}
}

// advice gives each of the nodes' own warnings once, after the names of those that have it.
func advice(s *record.Snapshot) []string {
	var lines tally
	for i := range s.Members {
		for _, line := range adviceOf(&s.Members[i]) {
			lines.add(line, s.Members[i].Node)
		}
	}
	return lines.entries()
}

func adviceOf(m *record.Member) []string {
	return strings.FieldsFunc(m.Advice, func(r rune) bool { return r == '\n' })
}
