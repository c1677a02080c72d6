package control

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

// refusal puts the core's reason for refusing a request about node, which may be "", in words with the next step.
func refusal(s *record.Snapshot, node string, err error) error {
	return refusedf("%s", Clean("refused, and nothing was changed: "+reason(s, node, err)))
}

func refusedf(format string, args ...any) error { return Error{Refused, fmt.Errorf(format, args...)} }

func reason(s *record.Snapshot, node string, err error) string {
	if refused, ok := errors.AsType[core.RefusedError](err); ok {
		return cannotTake(s, s.Member(node), refused.Obstacle)
	}
	switch {
	case errors.Is(err, core.ErrInError):
		return status.Held(s)
	case errors.Is(err, core.ErrFrozen) && s.Control.Paused:
		return "the group is paused. Type `baton resume` first."
	case errors.Is(err, core.ErrFrozen) && s.Control.Freezes():
		return "the service is set to ignored. Type `baton set started` first."
	case errors.Is(err, core.ErrFrozen) && s.Member(s.Term.Holder.Node) != nil:
		return fmt.Sprintf("the role is still frozen on %s%s. Try again once `baton status` shows that it has thawed.", s.Term.Holder.Node, busyWith(s, s.Term.Holder.Node))
	case errors.Is(err, core.ErrFrozen):
		return fmt.Sprintf("the role is frozen on %s until baton there takes it up again. Start `baton run` on it. %s", s.Term.Holder.Node, status.FenceAdvice(s.Term.Holder.Node))
	case errors.Is(err, core.ErrNotStarted):
		return fmt.Sprintf("the service is set to %s. Type `baton set started` first.", s.State())
	case errors.Is(err, core.ErrTakingOver) && s.Active() != "":
		return fmt.Sprintf("%s is already handing over to %s (%s). Try again once `baton status` shows that it is done.", s.Active(), s.Term.Move.To, s.Term.Move.Why)
	case errors.Is(err, core.ErrTakingOver):
		return "the role is not settled, so there is nothing to move yet. " + status.Blocked(s)
	case errors.Is(err, core.ErrNoSuccessor):
		return noSuccessor(s)
	case errors.Is(err, core.ErrNotRunning):
		return fmt.Sprintf("baton is not running on %s, or cannot reach etcd from there. %s Start `baton run` on it.", node, status.Down(s, node))
	case errors.Is(err, core.ErrStillAlive):
		return fmt.Sprintf("baton is still running on %s. Stop it there first; a node that has died drops out within %v.", node, s.Member(node).Lifespan())
	case errors.Is(err, core.ErrUnproven):
		return fmt.Sprintf("%s is not proven stopped, so its service may still be active. %s", node, status.FenceAdvice(node))
	case errors.Is(err, core.ErrOnlyInSync):
		return fmt.Sprintf("only %s has every acknowledged write. Bring it back, or give those writes up with `baton switchover --to NODE --force`.", node)
	}
	return err.Error()
}

// cannotTake says why the role is not moved to m, and what would change that.
func cannotTake(s *record.Snapshot, m *record.Member, obstacle record.Obstacle) string {
	text := m.Node + " " + status.Hindrance(s, m, obstacle) + ". "
	switch obstacle {
	case record.NotFit:
		if m.Instance != 0 && m.Active != record.Starting {
			return text + "Mend the service or its health check there."
		}
	case record.WitnessOnly:
		return text + "It never takes the role."
	case record.Leaving:
		return text + "Start baton there again."
	case record.Demoting, record.BackingOff:
		return text + "Try again when that is over."
	}
	return text + status.WayOut(s, m, obstacle)
}

func noSuccessor(s *record.Snapshot) string {
	var reasons []string
	for i := range s.Members {
		m := &s.Members[i]
		switch obstacle := core.Refusal(s, m, false); {
		case holds(s, m.Node):
		case obstacle != "":
			reasons = append(reasons, cannotTake(s, m, obstacle))
		default:
			reasons = append(reasons, fmt.Sprintf("%s held it last: name it with `baton switchover --to %s`.", m.Node, m.Node))
		}
	}
	alone := len(reasons) == 0
	for _, node := range s.Nodes() {
		if s.Member(node) == nil {
			reasons = append(reasons, status.Down(s, node))
		}
	}
	if alone {
		reasons = append(reasons, "Start `baton run` on another node, or stop the service with `baton set stopped`.")
	}
	return "no other node can take the role. " + strings.Join(reasons, " ")
}

// whereabouts says where the role is now.
func whereabouts(s *record.Snapshot) string {
	if active := status.Serves(s); active != "" {
		return fmt.Sprintf("%s is active (term %d).", active, s.Term.Number)
	}
	return "Nobody is serving. " + status.Blocked(s)
}

// busyWith is what a node says that it is waiting for, in brackets, or "".
func busyWith(s *record.Snapshot, node string) string {
	if m := s.Member(node); m != nil && m.Waiting != "" {
		return " (it is " + m.Waiting + ")"
	}
	return ""
}

func holds(s *record.Snapshot, node string) bool {
	return s.Term.IsHeld() && s.Term.Holder.Node == node
}

// knownNodes returns every name in the records, running or not.
func knownNodes(s *record.Snapshot) []string {
	names := s.Nodes()
	if s.Term != nil {
		names = append(names, s.Term.Holder.Node)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func unknownNode(s *record.Snapshot, node string) error {
	names := knownNodes(s)
	if len(names) == 0 {
		return refusedf("there is no node %q: this service has no nodes in etcd", node)
	}
	return refusedf("there is no node %q; the nodes are: %s", node, Clean(strings.Join(names, ", ")))
}
