package status

import (
	"fmt"
	"strings"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
)

func obstacleProblem(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) Problem {
	return Problem{
		Node: m.Node, Kind: ProblemKind(obstacle), Text: sentence(m.Node + " " + Hindrance(s, m, obstacle)),
		Advice: WayOut(s, m, obstacle), Command: commandFor(s, m, obstacle),
	}
}

// Hindrance completes a sentence that starts with the member's name.
func Hindrance(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	switch obstacle {
	case record.WitnessOnly:
		return "is witness_only"
	case record.Maintenance:
		if m.Active != record.Fit {
			return "is in maintenance, and " + healthWords(m.Active) + detail(m.HealthDetail)
		}
		return "is in maintenance"
	case record.NotFit:
		if m.Instance == 0 {
			return "has a record that cannot be read" + detail(m.HealthDetail)
		}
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
	case record.NoMargin:
		return "holds back the first start" + detail(m.Trouble)
	case record.Leaving:
		return "is stopping"
	case record.NoDemand:
		return "waits for a client to ask (takeover: on_demand)"
	case record.OutOfSync:
		return "is not in sync" + detail(whyOutOfSync(s, m))
	case record.Uncompared:
		return "has restarted, and its data is not yet shown to reach as far as another in-sync node's"
	case record.CannotFence:
		return "has no fence agent or trigger_fence hook, and " + core.Unprovable(s.Term, &m.Profile).Node + " failed to demote"
	default:
		return "cannot become active" + detail(string(obstacle))
	}
}

// whyOutOfSync is what keeps m from getting in sync, or "" if nothing is known to.
func whyOutOfSync(s *record.Snapshot, m *record.Member) string {
	active := s.Member(s.Active())
	switch {
	case m.Async:
		return "its settings keep writes from waiting for it"
	case active == nil:
		return ""
	case m.Standby != record.Fit:
		return strings.TrimSuffix("it is "+healthWords(m.Standby)+" as standby: "+m.HealthDetail, ": ")
	case s.Term.Frozen:
		return "no standby joins while the term is frozen"
	case active.ClusterHookFails:
		return "on " + active.Node + ", " + active.Trouble
	}
	return ""
}

func healthWords(h record.Health) string { return strings.ReplaceAll(string(h), "_", " ") }

// WayOut says how to remove an obstacle.
func WayOut(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	switch obstacle {
	case record.CannotFence:
		return suspectProblem(s, *core.Unprovable(s.Term, &m.Profile)).Advice
	case record.OutOfSync, record.Outranked:
		return syncAdvice(s, m)
	case record.Uncompared:
		return "Bring another in-sync node back, so that they can compare. One that is there must first finish its recovery, or have its baton stopped. If you know that " + m.Node +
			" was not restored from a backup or a snapshot, type `baton switchover --to " + m.Node + " --force`."
	case record.NoDemand:
		return "To ask for the service, type `baton leader --demand`."
	case record.Maintenance:
		return "Type `baton maintenance " + m.Node + " off`."
	case record.BackingOff:
		return "Mend what failed; baton tries again by itself."
	case record.NotFit:
		switch {
		case m.Instance == 0:
			return ""
		case m.Active == record.Starting:
			return "Wait for the first health check on " + m.Node + " to end."
		}
		return "Mend the service or its health check on " + either(s.Active() == "", "one node", m.Node) + "."
	case record.NoRoom:
		return "Stop or move another service on " + m.Node + ", raise its capacity.memory, or add a node; `baton plan` shows the memory in use."
	case record.NoMargin:
		return "Add a node or memory, stop another service, or lower min_failures_tolerated and reload. It then starts by itself; `baton plan` shows the pool."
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

func syncAdvice(s *record.Snapshot, m *record.Member) string {
	force := "give up the writes that " + m.Node + " lacks with `" + commandFor(s, m, record.OutOfSync) + "`."
	switch {
	case m.Async:
		return m.Node + " never gets in sync. Use another node, or " + force
	case s.Active() != "" && whyOutOfSync(s, m) != "":
		return "Mend that and wait until `baton status` shows " + m.Node + " in sync, or " + force
	case s.Active() != "":
		return "Wait until `baton status` shows " + m.Node + " in sync, or " + force
	}
	return "Only " + strings.Join(s.Term.InSync, ", ") + either(len(s.Term.InSync) == 1, " has", " have") + " every acknowledged write: bring that back, or " + force
}

// commandFor is the command that WayOut quotes, or "".
func commandFor(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	switch obstacle {
	case record.CannotFence:
		return fenceCommand(core.Unprovable(s.Term, &m.Profile).Node)
	case record.OutOfSync, record.Outranked, record.Uncompared:
		return "baton switchover --to " + m.Node + " --force"
	case record.NoDemand:
		return "baton leader --demand"
	case record.Maintenance:
		return "baton maintenance " + m.Node + " off"
	case record.NoRoom, record.NoMargin:
		return "baton plan"
	default:
		return ""
	}
}

// standbyProblems are the obstacles of the nodes that do not serve, while one does.
func standbyProblems(s *record.Snapshot) (found []Problem) {
	for i := range s.Members {
		m := &s.Members[i]
		obstacle := core.Obstacle(s, m)
		if obstacle == "" || obstacle == record.WitnessOnly || m.Node == s.Active() {
			continue
		}
		p := obstacleProblem(s, m, obstacle)
		if obstacle == record.OutOfSync || obstacle == record.Outranked || obstacle == record.Uncompared {
			p.Advice, p.Command = "", "" // the service is up, so nobody should be invited to lose writes
		}
		found = append(found, p)
	}
	return found
}
