// Package status turns a service's records into what an operator needs to know:
// who serves, and when nobody does, why, and what to type.
package status

import (
	"cmp"
	"slices"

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
	// Presumed were passed over with no proof, behind their gate or after their fence.wait. They demote when they can.
	Presumed []string `json:"presumed"`
	Warnings []string `json:"warnings"`
	// Error is why State is "error".
	Error  string `json:"error"`
	Paused bool   `json:"paused"`
	// Frozen: the term's holder keeps the role whatever happens to its service or its baton.
	Frozen bool `json:"frozen"`
	// Gated: the holder's kernel shuts clients out if its deadline passes (fence.ports).
	Gated bool `json:"gated"`
	// Maintenance lists the drained nodes, running or not.
	Maintenance []string `json:"maintenance"`
	// MovingTo is the target of a planned move. Home gets the role back after its maintenance.
	MovingTo string `json:"moving_to"`
	Home     string `json:"home"`
	// FailedStarts counts toward max_relocate.
	FailedStarts int `json:"failed_starts"`
	// Flaps counts the terms in a row that failed soon after they began. Flapping: that has gone on too long.
	Flaps    int  `json:"flaps"`
	Flapping bool `json:"flapping"`
	// Differing are the keys that bear on safety and are not the same on all members. Warnings has the values.
	Differing []string `json:"differing"`
	// FailuresTolerated is how many hosts can fail in turn with another node taking over each
	// time. It is SpareNodes, the number of Successors, or less if Etcd can take fewer. Margin says so in words.
	FailuresTolerated int      `json:"failures_tolerated"`
	Successors        []string `json:"successors"`
	SpareNodes        int      `json:"spare_nodes"`
	Margin            string   `json:"margin"`
	// Addresses are the floating ones: the active node's, or else those of all members.
	Addresses []string   `json:"addresses"`
	Down      []DownNode `json:"down"`
	// Summary is the first sentence of Blocked, and Problems are the rest. While a node serves, they are what hinders a failover.
	Summary  string    `json:"summary"`
	Problems []Problem `json:"problems"`
	// Data is set once the service has shared any.
	Data *Data `json:"data,omitempty"`
	// Etcd is set when etcd's members were asked for this report.
	Etcd *Etcd `json:"etcd,omitempty"`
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
	Maintenance   bool          `json:"maintenance"`
	Frozen        bool          `json:"frozen"`
	// Obstacle is why it could not become active; Note says so in words, with any recent failure.
	Obstacle record.Obstacle `json:"obstacle"`
	Note     string          `json:"note"`
	// FailedCheck is what a check said, while they fail now and then though the node is fit.
	FailedCheck string `json:"failed_check"`
	// CannotFreeze is why a holder that was asked to freeze has not.
	CannotFreeze string `json:"cannot_freeze"`
	// Advice is what the node itself warns of.
	Advice  []string `json:"advice"`
	Fencing Fencing  `json:"fencing"`
	// Steps are those of its stack, other than the address, in the order in which they start.
	Steps []record.Step `json:"steps,omitempty"`
	// PostgreSQL is set if it runs the driver.
	PostgreSQL *Database `json:"postgresql,omitempty"`
}

// Build reports on a snapshot.
func Build(service string, s *record.Snapshot) Report {
	r := Report{
		Service: service, Active: Serves(s), State: string(s.State()), Members: []Member{}, Unproven: unproven(s),
		Paused: s.Control.Paused, Maintenance: append([]string{}, s.Control.Maintenance...), Successors: successors(s),
		Differing: differing(s), Presumed: []string{}, Addresses: addresses(s), Down: downNodes(s),
	}
	r.FailuresTolerated, r.SpareNodes = len(r.Successors), len(r.Successors)
	if t := s.Term; t != nil {
		r.Term, r.Clustered = t.Number, r.Active != "" && t.Clustered
		r.Error, r.Frozen, r.Home, r.FailedStarts = t.Error, t.Frozen, t.Home, t.Failures
		r.Flaps, r.Flapping = t.Flaps, t.Flapping()
		r.Gated = t.IsHeld() && !t.Frozen && t.Fencing.Gate
		for _, suspect := range t.Presumed {
			r.Presumed = append(r.Presumed, suspect.Node)
		}
		if t.Move.To != t.Holder.Node && Held(s) == "" {
			r.MovingTo = t.Move.To
		}
	}
	for i := range s.Members {
		r.Members = append(r.Members, member(s, &s.Members[i]))
	}
	if r.Active == "" {
		r.block(explain(s))
	} else {
		r.Problems = append([]Problem{}, slices.Concat(stalled(s), heldBy(s), suspectsWhileServing(s), standbyProblems(s), downProblems(s))...)
	}
	r.Data, r.Warnings, r.Margin = sharedData(s), warnings(s), r.margin()
	return r
}

// block records that nobody serves, and why.
func (r *Report) block(e explanation) {
	r.Active, r.Clustered = "", false
	r.Summary, r.Problems, r.Blocked = e.summary, append([]Problem{}, e.problems...), e.String()
}

func suspectsWhileServing(s *record.Snapshot) []Problem {
	return slices.DeleteFunc(suspectProblems(s), func(p Problem) bool { return p.Node == s.Active() })
}

func addresses(s *record.Snapshot) []string {
	if s.Active() != "" && s.Term.Addresses != "" {
		return s.Term.Addresses.List()
	}
	list := []string{}
	for i := range s.Members {
		if m := &s.Members[i]; s.Active() == "" || s.Active() == m.Node {
			list = append(list, m.Addresses.Without(record.JoinAddresses(list)).List()...)
		}
	}
	if len(s.Members) == 0 && s.Term != nil {
		list = append(list, s.Term.Addresses.List()...)
	}
	return list
}

func member(s *record.Snapshot, m *record.Member) Member {
	out := Member{
		Node: m.Node, Role: role(s, m), Priority: m.Priority, Version: m.Version,
		FitStandby:   m.Standby == record.Fit && !m.WitnessOnly,
		HealthActive: ShownHealth(m), HealthStandby: m.Standby, InSync: !m.WitnessOnly && s.Term.IsInSync(m.Node),
		Witness: isWitness(s, m), Obstacle: core.Obstacle(s, m), Maintenance: s.Control.Drains(m.Node), Frozen: m.Frozen,
		FailedCheck: m.FailedCheck, CannotFreeze: m.CannotFreeze, Advice: append([]string{}, adviceOf(m)...),
		Steps: m.Steps.List(), PostgreSQL: DatabaseOf(s, m), Fencing: fencingOf(s, m),
	}
	out.FitActive = fitActive(m, out.Role)
	out.Note = cmp.Or(m.Waiting, m.Trouble)
	if m.Database.Stalled != "" {
		out.Note = "commits are stalled: " + m.Database.Stalled
	}
	if out.Role != core.RoleActive || m.Active != record.Fit { // the active need not be fit to be a standby
		out.Note = cmp.Or(out.Note, m.HealthDetail)
	}
	if out.Obstacle != "" && out.Obstacle != record.WitnessOnly {
		out.Note = Hindrance(s, m, out.Obstacle)
		if m.Waiting != "" { // such as a restart in place
			out.Note = m.Waiting + "; " + out.Note
		}
	}
	return out
}

// fitActive covers the host as well as the service. What would fail a takeover does not harm a node that has the role.
func fitActive(m *record.Member, role core.Role) bool {
	hostFails := m.Obstacle == record.LinkDown || m.Obstacle == record.HostNotReady && role != core.RoleActive
	return ShownHealth(m) == record.Fit && !m.WitnessOnly && !hostFails
}

func role(s *record.Snapshot, m *record.Member) core.Role {
	holds := s.Term.IsHeld() && (s.Term.Holder.Instance == m.Instance || m.Frozen && s.Term.Holder.Node == m.Node)
	switch {
	case m.Obstacle == record.Demoting, retiring(s) == m:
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
