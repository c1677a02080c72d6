package status

import (
	"errors"
	"fmt"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/lease"
)

// Local is what one node knows without etcd. Times are seconds, as of the report.
type Local struct {
	Node string    `json:"node"`
	Role core.Role `json:"role"`
	// Term is the one that this node holds, or else the latest that it knows of.
	Term uint64 `json:"term"`
	// Serving: the role is active, the deadline has not passed, and it is not Closed.
	Serving bool `json:"serving"`
	// Closed: it is active, but keeps clients away from its restarted service until the in-sync set is true again.
	Closed bool `json:"closed"`
	// Frozen: it holds a term that has no deadline.
	Frozen bool `json:"frozen"`
	// Deadline is the time left to serve. It is nil without a term, and while frozen.
	Deadline *float64 `json:"deadline_seconds"`
	// ActiveDeadman and StandbyDeadman are the time left until each verdict lapses; nil with no check.
	ActiveDeadman  *float64 `json:"active_deadman_seconds"`
	StandbyDeadman *float64 `json:"standby_deadman_seconds"`
	// SnapshotAge is the age of what the rest of the report says of other nodes; nil before etcd first answers.
	SnapshotAge *float64 `json:"snapshot_age_seconds"`
	// EtcdError is why the latest request to etcd failed, or empty.
	EtcdError string `json:"etcd_error"`
	// LastHeard is set if the latest records have another node serving.
	LastHeard *LastHeard `json:"last_heard,omitempty"`
}

// LastHeard is how long ago the active node was heard: by a heartbeat, or else through etcd.
type LastHeard struct {
	Node    string  `json:"node"`
	Seconds float64 `json:"seconds"`
	// Lost: that is too long ago to call it active. It may still serve, or another may, or none.
	Lost bool `json:"lost"`
}

// RoleUnknown is the role of an active node that is Lost.
const RoleUnknown core.Role = "unknown"

// Serving reports whether a node may serve at now. It goes by the deadline as
// well as the role, because a stalled node has not yet changed its role.
func Serving(l core.Local, now core.Time) bool {
	return l.Role == core.RoleActive && now < l.Deadline && !l.Closed
}

// BuildLocal reports from one node's memory: its latest snapshot, which may be
// old or missing, corrected by what the node knows of itself.
func BuildLocal(service string, l core.Local, now core.Time) Report {
	self := &Local{
		Node: l.Member.Node, Role: l.Role, Term: l.Term, Serving: Serving(l, now), Frozen: l.Deadline >= core.Never,
		Closed: l.Closed && l.Role == core.RoleActive, ActiveDeadman: timeLeft(l.ActiveUntil, now), StandbyDeadman: timeLeft(l.StandbyUntil, now),
	}
	if l.Deadline != 0 {
		self.Deadline = timeLeft(l.Deadline, now)
	}
	if l.EtcdErr != nil {
		self.EtcdError = l.EtcdErr.Error()
	}
	var r Report
	if l.Records == nil {
		r = Build(service, &record.Snapshot{Members: []record.Member{l.Member}})
		r.block(explanation{self.Node + " has had no answer from etcd since it started, so it cannot tell who serves.",
			[]Problem{{Node: self.Node, Kind: EtcdTrouble, Advice: "Check etcd, and etcd.endpoints."}}})
	} else {
		r = Build(service, l.Records)
		self.SnapshotAge = seconds(now - l.RecordsAt)
	}
	r.Local = self
	r.trustSelf(l)
	r.doubtOthers(l, now)
	if l.Records != nil && l.EtcdErr != nil {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%s's requests to etcd fail, so what it says of other nodes is %v old: %v",
			self.Node, (now-l.RecordsAt).Round(time.Second), l.EtcdErr))
	}
	if l.EtcdErr != nil || r.Active == "" {
		r.noFailover()
	}
	r.Margin = r.margin()
	return r
}

// cutOff reports whether the node cannot read etcd. A full etcd still answers reads.
func cutOff(l core.Local) bool { return l.EtcdErr != nil && !errors.Is(l.EtcdErr, lease.ErrNoSpace) }

func etcdProblem(l core.Local) Problem {
	node := l.Member.Node
	if !cutOff(l) {
		return Problem{Node: node, Kind: EtcdTrouble, Text: "etcd has yet to answer " + node + ", and nobody takes over without it."}
	}
	return Problem{
		Node: node, Kind: EtcdTrouble, Text: node + " cannot use etcd, and nobody takes over without it.",
		Advice: "Bring etcd's majority back, or mend " + node + "'s way to it. `baton status` on another node may know more.",
	}
}

// doubtOthers keeps old records from passing for the present. Without etcd, only heartbeats show that another node still serves.
func (r *Report) doubtOthers(l core.Local, now core.Time) {
	self, s := r.Local, l.Records
	switch {
	case s == nil || r.Active == self.Node:
		return
	case r.Active == "":
		if cutOff(l) && !s.Locked() { // whatever was to happen next needs etcd
			r.block(explanation{"Nobody served when " + self.Node + " last read etcd.", []Problem{etcdProblem(l)}})
		}
		return
	}
	heard, beats := l.RecordsAt, l.HeardTerm == s.Term.Number
	if beats {
		heard = l.HeardAt
	}
	expectsNews := cutOff(l) || beats && !s.Term.Frozen && isWitness(s, &l.Member)
	lost := expectsNews && now-max(heard, l.RecordsAt) > s.Term.Timings.FailoverTimeout
	self.LastHeard = &LastHeard{Node: r.Active, Seconds: *seconds(now - heard), Lost: lost}
	if !lost {
		return
	}
	r.Warnings = []string{} // they were about a term that may be over
	for i := range r.Members {
		if m := &r.Members[i]; m.Node == r.Active {
			m.Role, m.Note = RoleUnknown, "it was active when last heard"
		}
	}
	r.block(explanation{self.Node + " no longer hears " + r.Active + ", so it cannot tell who serves.", []Problem{etcdProblem(l)}})
}

// trustSelf puts what the node knows of itself above what etcd last said of it.
func (r *Report) trustSelf(l core.Local) {
	self := r.Local
	switch {
	case self.Serving:
		if r.Active == "" {
			r.Summary, r.Problems = "", []Problem{}
		}
		r.Active, r.Term, r.Blocked = self.Node, self.Term, ""
	case self.Closed:
		r.block(explanation{self.Node + " keeps clients away while it restarts its service, and until its standbys are in sync again.",
			[]Problem{{Node: self.Node, Kind: Waiting, Advice: "If that lasts, mend hooks.restart or become_clustered there."}}})
	case r.Active != self.Node:
	case cutOff(l):
		r.block(explanation{self.Node + " has stopped serving" + detail(l.Member.Retiring.Why) + ", and has not heard of a successor.", []Problem{etcdProblem(l)}})
	case l.Role == core.RoleDemoting:
		r.block(explanation{summary: demoting(&l.Member)})
	default:
		r.block(explanation{self.Node + " has stopped serving, and has not heard of a successor.",
			[]Problem{{Node: self.Node, Kind: Waiting, Advice: "If that lasts, check that it can reach etcd, and run `baton status` on another node."}}})
	}
	for i := range r.Members {
		m := &r.Members[i]
		if m.Node != self.Node || m.Role == RoleWitness {
			continue
		}
		m.Role, m.HealthActive, m.HealthStandby = l.Role, ShownHealth(&l.Member), l.Member.Standby
		m.FitActive, m.Steps = fitActive(&l.Member, l.Role), l.Member.Steps.List()
		m.PostgreSQL = DatabaseOf(l.Records, &l.Member)
		m.FitStandby, m.FailedCheck = l.Member.Standby == record.Fit, l.Member.FailedCheck
	}
}

func timeLeft(until, now core.Time) *float64 {
	if until >= core.Never {
		return nil
	}
	return seconds(until - now)
}

func seconds(d time.Duration) *float64 { return new(float64(max(d, 0).Milliseconds()) / 1000) }
