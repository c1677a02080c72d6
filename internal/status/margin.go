package status

import (
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
)

// Etcd is how the configured endpoints answered. They need not be all of etcd's members.
type Etcd struct {
	Endpoints int `json:"endpoints"`
	// Failing are the endpoints that cannot be used.
	Failing []string `json:"failing"`
	// Alarm is why etcd refuses writes, or empty.
	Alarm string `json:"alarm"`
}

// successors returns the nodes that could take over if the active one failed now.
func successors(s *record.Snapshot) []string {
	nodes := []string{}
	if s.Active() == "" || s.Term.Frozen || Held(s) != "" {
		return nodes
	}
	// Nobody yields to the active node once that has failed.
	after := *s
	after.Members = slices.DeleteFunc(slices.Clone(s.Members), func(m record.Member) bool { return m.Node == s.Term.Holder.Node })
	for i := range after.Members {
		if m := &after.Members[i]; core.Obstacle(&after, m) == "" {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// SetEtcd adds what is known of etcd itself, without whose writes nothing fails over.
func (r *Report) SetEtcd(e Etcd) {
	r.Etcd = &e
	if e.Alarm == "" {
		return
	}
	trouble := e.Alarm + ". No failover is possible until then."
	r.Warnings = append(r.Warnings, trouble)
	if r.Active == "" {
		r.Blocked = trouble + " " + r.Blocked
	}
	r.noFailover()
}

func (r *Report) noFailover() { r.FailuresTolerated, r.Successors = 0, []string{} }

// margin says how many more failures the group can take.
func (r Report) margin() string {
	const none = "The group can take NO more failures: "
	switch {
	case r.Local != nil && r.Local.EtcdError != "", r.Etcd != nil && r.Etcd.Alarm != "":
		return none + "nothing fails over without etcd."
	case r.Frozen || r.Paused || r.State != string(record.Started):
		return none + "failover is switched off."
	case r.FailuresTolerated == 0:
		return none + "no other node can take over."
	}
	var names []string
	for _, m := range r.Members {
		if slices.Contains(r.Successors, m.Node) {
			names = append(names, either(m.InSync, m.Node, m.Node+" (not in sync)"))
		}
	}

	return fmt.Sprintf("The group can take %d more node %s, as long as etcd keeps its majority: %s can take over.",
		r.FailuresTolerated, either(r.FailuresTolerated == 1, "failure", "failures"), strings.Join(names, ", "))
}

func (e *Etcd) text() string {
	switch {
	case e == nil:
		return ""
	case len(e.Failing) > 0:
		return fmt.Sprintf("etcd: %d of %d endpoints answer; mend %s.", e.Endpoints-len(e.Failing), e.Endpoints, strings.Join(e.Failing, ", "))
	case e.Endpoints == 1:
		return "etcd: 1 endpoint; nothing fails over while it is down."
	}
	return fmt.Sprintf("etcd: all %d endpoints answer.", e.Endpoints)
}
