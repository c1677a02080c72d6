package status

import (
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
)

// successors returns the nodes that could take over if the active one failed now.
func successors(s *record.Snapshot) []string {
	nodes := []string{}
	if Serves(s) == "" || s.Term.Frozen || Held(s) != "" || stalled(s) != nil {
		return nodes
	}
	// Nobody yields to the active node once that has failed.
	after := *s
	after.Members = slices.DeleteFunc(slices.Clone(s.Members), func(m record.Member) bool { return m.Node == s.Term.Holder.Node })
	for i := range after.Members {
		if m := &after.Members[i]; core.Obstacle(&after, m) == "" && !silent(s, m) {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// silent reports whether m lost its term without a word, and has said none since. A dead node's member key outlives it by a lease.
func silent(s *record.Snapshot, m *record.Member) bool {
	u := s.Term.Suspect(m.Node)
	return u != nil && u.Instance == m.Instance && !u.DemotionFailed
}

func (r *Report) noFailover() { r.FailuresTolerated, r.SpareNodes, r.Successors = 0, 0, []string{} }

// margin says how many more failures the group can take. It is "" while nobody serves.
func (r *Report) margin() string {
	const none = "The group can take NO more failures: "
	var names []string
	for _, m := range r.Members {
		if slices.Contains(r.Successors, m.Node) {
			names = append(names, either(m.InSync, m.Node, m.Node+" (not in sync)"))
		}
	}
	heirs, count, plural := strings.Join(names, ", "), r.FailuresTolerated, either(r.FailuresTolerated == 1, "failure", "failures")
	switch {
	case r.Active == "":
		return ""
	case r.Local != nil && r.Local.EtcdError != "", r.Etcd != nil && r.Etcd.Alarm != "":
		return none + "nothing fails over without etcd."
	case r.Frozen || r.Paused || r.State != string(record.Started):
		return none + "failover is switched off."
	case slices.ContainsFunc(r.Problems, func(p Problem) bool { return p.Kind == CommitsStalled }):
		return none + "commits are stalled already."
	case len(r.Successors) == 0:
		return none + "no other node can take over."
	case count == 0:
		return none + "the next may cost etcd its majority. While etcd has that, " + heirs + " can take over."
	case count < r.SpareNodes:
		return fmt.Sprintf("The group can take %d more %s, which is all that etcd can: %s can take over.", count, plural, heirs)
	case r.Etcd.Counts(r.nodes()):
		return fmt.Sprintf("The group can take %d more %s, and so can etcd: %s can take over.", count, plural, heirs)
	}
	return fmt.Sprintf("The group can take %d more node %s, as long as etcd keeps its majority: %s can take over.", count, plural, heirs)
}
