package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
)

// FenceAdvice tells the operator how to declare a node off.
func FenceAdvice(node string) string {
	return fmt.Sprintf("If you have made sure that %s is off, type `baton fence %s --confirm`.", node, node)
}

// Blocked says why nobody serves, and the way out.
func Blocked(s *record.Snapshot) string {
	held := Held(s)
	switch {
	case held == "":
		return vacancy(s)
	case s.Term.IsHeld() || len(s.Members) == 0:
		return held + " " + vacancy(s)
	}
	for _, node := range unproven(s) {
		held += " " + node + " is not proven stopped. " + FenceAdvice(node)
	}
	return held
}

// Held says which of the operator's requests, or the error state, keeps every
// node from taking over, and what to type. It is "" if none does.
func Held(s *record.Snapshot) string {
	var causes []string
	switch state := s.State(); state {
	case record.Error:
		mend := "Mend it"
		if s.Term.Error == core.NoRoomLeft {
			mend = "Bring a node back or make room (`baton plan` shows the memory in use)"
		}
		causes = append(causes, "The service is in the error state: "+strings.TrimSuffix(s.Term.Error, ".")+
			". "+mend+", then type `baton set disabled` and `baton set started`.")
	case record.Started:
	default:
		causes = append(causes, fmt.Sprintf("The service is set to %s. Type `baton set started` to have a node serve.", state))
	}
	if s.Control.Paused {
		causes = append(causes, "The group is paused, so nobody takes over. Type `baton resume`.")
	}
	return strings.Join(causes, " ")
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

// vacancy says what the nodes themselves are waiting for.
func vacancy(s *record.Snapshot) string {
	switch t := s.Term; {
	case t.IsHeld() && t.Frozen:
		text := t.Holder.Node + " has come back without the service that it had left frozen, as after a reboot. "
		if s.Control.Freezes() {
			return text + "It takes over again once the group is thawed."
		}
		return text + "The role is kept for it while its health check has time to pass; then the best node takes over."
	case t.IsHeld() && s.Locked():
		waiting, m := "running become_active", s.Member(t.Holder.Node)
		if m != nil {
			waiting = cmp.Or(m.Waiting, "just begun")
		}
		text := fmt.Sprintf("%s is taking over: %s.", t.Holder.Node, waiting)
		for _, suspect := range t.Unproven {
			if suspect.Node != t.Holder.Node && waitsFor(m, suspect.Node) {
				text += " " + FenceAdvice(suspect.Node)
			}
		}
		return text + failures(s)
	case t.IsHeld():
		return lockLost(s)
	case len(s.Members) == 0:
		return "No node is running baton for this service. Start `baton run` on each node, or check `service` and `etcd.prefix`."
	}
	return nobodyEligible(s)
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

func lockLost(s *record.Snapshot) string {
	t := s.Term
	text := fmt.Sprintf("%s has lost its lock, but may still be serving. ", t.Holder.Node)
	witnessRuns := slices.ContainsFunc(t.Witnesses, func(w record.Witness) bool { return s.Member(w.Node) != nil })
	switch {
	case len(s.Members) == 0:
		text += "No node is in touch with etcd: start `baton run` on the nodes. "
	case len(t.Witnesses) == 0:
		text += fmt.Sprintf("The others take over once the lock has been gone for %v. ", t.Timings.LeaseTTL)
	case witnessRuns:
		text += "Its witnesses end its term once they have stopped hearing it. "
	case t.Timings.Grace == record.Unlimited:
		text += "Its witnesses are gone too, so they may all be alive and only cut off from etcd. The others wait until one of them is back. "
	default:
		text += fmt.Sprintf("Its witnesses are gone too, so the others wait %v (lease_ttl and outage_grace). ", t.Timings.LeaseTTL+t.Timings.Grace)
	}
	return text + FenceAdvice(t.Holder.Node)
}

func nobodyEligible(s *record.Snapshot) string {
	var reasons []string
	ways := map[record.Obstacle]string{}
	for i := range s.Members {
		m := &s.Members[i]
		obstacle := core.Obstacle(s, m)
		if obstacle == "" && s.Term.Flapping() {
			return fmt.Sprintf("The role is flapping, so the next takeover is held back for up to %v.", core.FlapDelay(s.Term)) + failures(s)
		}
		if obstacle == "" {
			return m.Node + " is about to take over." + failures(s)
		}
		reasons = append(reasons, m.Node+" "+Hindrance(s, m, obstacle))
		ways[obstacle] = cmp.Or(ways[obstacle], WayOut(s, m, obstacle))
	}
	text := "No node can take over: " + strings.Join(reasons, "; ") + "."
	for _, obstacle := range []record.Obstacle{record.NoDemand, record.Maintenance, record.CannotFence, record.Uncompared, record.OutOfSync, record.HostNotReady, record.NoRoom, record.BackingOff, record.NotFit, record.LinkDown, record.Demoting, record.Leaving, record.WitnessOnly} {
		if way := ways[obstacle]; way != "" && (obstacle != record.WitnessOnly || len(ways) == 1) {
			text += " " + way
		}
	}
	return text
}

// Hindrance completes a sentence that starts with the member's name.
func Hindrance(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	detail := func(text string) string {
		if text == "" {
			return ""
		}
		return " (" + text + ")"
	}
	switch obstacle {
	case record.WitnessOnly:
		return "is witness_only"
	case record.Maintenance:
		if m.Active != record.Fit {
			return "is in maintenance, and " + healthWords(m.Active) + detail(m.HealthDetail)
		}
		return "is in maintenance"
	case record.NotFit:
		return "is " + healthWords(m.Active) + detail(m.HealthDetail) + detail(m.Trouble)
	case record.LinkDown:
		return "cannot hold the address" + detail(m.Trouble)
	case record.HostNotReady:
		return "has a host that is not ready for a takeover" + detail(m.Trouble)
	case record.Outranked:
		return "is not in sync, and yields to a node that is"
	case record.BackingOff:
		return "is backing off" + detail(m.Trouble)
	case record.Demoting:
		return "is demoting" + detail(m.Trouble)
	case record.NoRoom:
		return fmt.Sprintf("has no room (the service needs %s, and others leave less of its %s)",
			config.ShowSize(m.Needs.Memory), config.ShowSize(m.Capacity.Memory))
	case record.Leaving:
		return "is stopping"
	case record.NoDemand:
		return "waits for a client to ask (takeover: on_demand)"
	case record.OutOfSync:
		return "is not in sync"
	case record.Uncompared:
		return "has restarted, and its data is not yet shown to reach as far as another in-sync node's"
	case record.CannotFence:
		return "has no fence agent or trigger_fence hook, and " + core.Unprovable(s.Term, &m.Profile).Node + " failed to demote"
	default:
		return "cannot become active" + detail(string(obstacle))
	}
}

func healthWords(h record.Health) string { return strings.ReplaceAll(string(h), "_", " ") }

// WayOut says how to remove an obstacle.
func WayOut(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	switch obstacle {
	case record.CannotFence:
		node := core.Unprovable(s.Term, &m.Profile).Node
		return "Mend become_standby_from_active on " + node + ", which keeps trying it, or power it off. " + FenceAdvice(node)
	case record.OutOfSync:
		return "Only " + strings.Join(s.Term.InSync, ", ") + " has every acknowledged write: bring that back, " +
			"or give up the writes that " + m.Node + " lacks with `baton switchover --to " + m.Node + " --force`."
	case record.Uncompared:
		return "Bring another in-sync node back, so that they can compare. One that is there must first finish its recovery, or have its baton stopped. If you know that " + m.Node +
			" was not restored from a backup or a snapshot, type `baton switchover --to " + m.Node + " --force`."
	case record.NoDemand:
		return "To ask for the service, type `baton leader --demand`."
	case record.Maintenance:
		return "Type `baton maintenance " + m.Node + " off`."
	case record.BackingOff:
		text := "Mend what failed; baton tries again by itself."
		if s.Term != nil && len(s.Term.Unproven) > 0 && s.Term.Unproven[0].Node != m.Node {
			text += " " + FenceAdvice(s.Term.Unproven[0].Node)
		}
		return text
	case record.NotFit:
		return "Mend the service or its health check on one node."
	case record.NoRoom:
		return "Stop or move another service on " + m.Node + ", raise its capacity.memory, or add a node; `baton plan` shows the memory in use."
	case record.LinkDown:
		return "Bring the link up on " + m.Node + "."
	case record.HostNotReady:
		return "Mend that on " + m.Node + "; baton notices by itself."
	case record.Demoting:
		return "It can try again once become_standby_from_active has ended."
	case record.Leaving:
		return "Start `baton run` on " + m.Node + " again."
	case record.WitnessOnly:
		return "Start `baton run` on a node that can serve."
	}
	return ""
}

// failures keeps the last words of failed attempts in sight while the next attempt runs.
func failures(s *record.Snapshot) string {
	var list phrases
	for _, m := range s.Members {
		list.add(m.Trouble != "", " Earlier on %s: %s.", m.Node, strings.TrimSuffix(m.Trouble, "."))
	}
	return strings.Join(list, "")
}
