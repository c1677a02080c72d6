// Package status turns a service's records into what an operator needs to know:
// who serves, and when nobody does, why, and what to type.
package status

import (
	"cmp"

	"baton/internal/core"
	"baton/internal/record"
)

// Report is `baton status --json`. Fields may be added, but none changed.
type Report struct {
	Service string `json:"service"`
	// Active is empty unless a node is serving. Blocked then gives the cause and the way out.
	Active    string   `json:"active"`
	Term      uint64   `json:"term"`
	State     string   `json:"state"`
	Clustered bool     `json:"clustered"`
	Blocked   string   `json:"blocked"`
	Members   []Member `json:"members"`
	// Unproven are the nodes that must be proven stopped before another is promoted.
	Unproven []string `json:"unproven"`
	Warnings []string `json:"warnings"`
	// Local is set when the report comes from one node's memory, and not from etcd.
	Local *Local `json:"local,omitempty"`
}

// RoleWitness is the role of a witness_only node.
const RoleWitness core.Role = "witness"

// Member is one running node.
type Member struct {
	Node          string        `json:"node"`
	Role          core.Role     `json:"role"`
	FitActive     bool          `json:"fit_active"`
	FitStandby    bool          `json:"fit_standby"`
	Witness       bool          `json:"witness"`
	HealthActive  record.Health `json:"health_active"`
	HealthStandby record.Health `json:"health_standby"`
	InSync        bool          `json:"in_sync"`
	Priority      int           `json:"priority"`
	Version       string        `json:"version"`
	// Obstacle is why it could not become active; Note says so in words, with any recent failure.
	Obstacle record.Obstacle `json:"obstacle"`
	Note     string          `json:"note"`
}

// Build reports on a snapshot.
func Build(service string, s *record.Snapshot) Report {
	r := Report{Service: service, Active: s.Active(), State: "started", Members: []Member{}, Unproven: []string{}}
	if t := s.Term; t != nil {
		r.Term, r.Clustered = t.Number, r.Active != "" && t.Clustered
		for _, suspect := range t.Unproven {
			r.Unproven = append(r.Unproven, suspect.Node)
		}
	}
	for i := range s.Members {
		r.Members = append(r.Members, member(s, &s.Members[i]))
	}
	if r.Active == "" {
		r.Blocked = Blocked(s)
	}
	r.Warnings = warnings(s)
	return r
}

func member(s *record.Snapshot, m *record.Member) Member {
	out := Member{
		Node: m.Node, Role: role(s, m), Priority: m.Priority, Version: m.Version,
		FitActive: m.Active == record.Fit && !m.WitnessOnly && m.Obstacle != record.LinkDown, FitStandby: m.Standby == record.Fit && !m.WitnessOnly,
		HealthActive: m.Active, HealthStandby: m.Standby, InSync: !m.WitnessOnly && s.Term.IsInSync(m.Node),
		Witness: isWitness(s, m), Obstacle: core.Obstacle(s, m),
	}
	out.Note = cmp.Or(m.Waiting, m.Trouble, m.HealthDetail)
	if out.Obstacle != "" && out.Obstacle != record.WitnessOnly {
		out.Note = Hindrance(s, m, out.Obstacle)
	}
	return out
}

func role(s *record.Snapshot, m *record.Member) core.Role {
	holds := s.Term.IsHeld() && s.Term.Holder.Instance == m.Instance
	switch {
	case m.Obstacle == record.Demoting:
		return core.RoleDemoting
	case holds && s.Term.Serving:
		return core.RoleActive
	case holds:
		return core.RoleTakingOver
	case m.WitnessOnly:
		return RoleWitness
	}
	return core.RoleStandby
}

func isWitness(s *record.Snapshot, m *record.Member) bool {
	if !s.Term.IsHeld() {
		return false
	}
	w := s.Term.Witness(m.Node)
	return w != nil && w.Instance == m.Instance && !w.Withdrawn
}
