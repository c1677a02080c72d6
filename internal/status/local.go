package status

import (
	"fmt"
	"time"

	"baton/internal/core"
	"baton/internal/record"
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
}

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
		r.Blocked = self.Node + " has had no answer from etcd since it started, so it cannot tell who serves. Check etcd, and etcd.endpoints."
	} else {
		r = Build(service, l.Records)
		self.SnapshotAge = seconds(now - l.RecordsAt)
		if l.EtcdErr != nil {
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s's requests to etcd fail, so what it says of other nodes is %v old: %v",
				self.Node, (now-l.RecordsAt).Round(time.Second), l.EtcdErr))
		}
	}
	r.Local = self
	r.trustSelf(l)
	if l.EtcdErr != nil || r.Active == "" {
		r.noFailover()
	}
	return r
}

// trustSelf puts what the node knows of itself above what etcd last said of it.
func (r *Report) trustSelf(l core.Local) {
	self := r.Local
	switch {
	case self.Serving:
		r.Active, r.Term, r.Blocked = self.Node, self.Term, ""
	case self.Closed:
		r.Active, r.Clustered = "", false
		r.Blocked = self.Node + " keeps clients away while it restarts its service, and until its standbys are in sync again. If that lasts, mend hooks.restart or become_clustered there."
	case r.Active == self.Node:
		r.Active, r.Clustered = "", false
		r.Blocked = self.Node + " has stopped serving, and has not heard of a successor. Check that it can reach etcd, and run `baton status` on another node."
	}
	for i := range r.Members {
		m := &r.Members[i]
		if m.Node != self.Node || m.Role == RoleWitness {
			continue
		}
		m.Role, m.HealthActive, m.HealthStandby = l.Role, l.Member.Active, l.Member.Standby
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
