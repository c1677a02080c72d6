// The in-sync set in the record never promises more than the service delivers.
//
// So a standby leaves the record before the hook lets it go, and enters it after
// the hook has taken it in. If the holder dies between the two steps, a good
// replica is passed over, which is safe. A stale one is never promoted.

package core

import (
	"slices"
	"strings"
	"time"

	"baton/internal/record"
)

// mode is the active's clustered or declustered state.
type mode struct {
	lostOnce bool      // the service has reported a ModeLost
	counted  []standby // sorted
	names    []string  // of counted; replaced on change and never edited
	// applied are the standbys for which the last hook succeeded. It means
	// nothing unless known, which a running or failed hook makes false.
	applied []string
	known   bool
	// earnedBy is the become_clustered that last succeeded. The standbys in the record
	// keep their place only while it is the one in the settings. trying is the one that runs.
	earnedBy, trying record.Digest
	failures         int
	retryAt          Time
}

type standby struct {
	node       string
	unfitSince Time // Never while it is fit
}

// FitStandby reports whether m can stand by for the holder of the term in s.
func FitStandby(s *record.Snapshot, m *record.Member) bool {
	return m != nil && m.Standby == record.Fit && !m.WitnessOnly &&
		m.Obstacle != record.Demoting && m.Obstacle != record.Leaving && s.Term.Suspect(m.Node) == nil
}

// countStandbys updates the count from a snapshot. Only snapshots change it, so
// no hook runs on account of an etcd outage.
func (n *Node) countStandbys(t *tenure) {
	if t.phase != serving || n.view.Term.Frozen {
		return
	}
	v, m := &n.view, &t.mode
	changed := false
	for i := range m.counted {
		if s := &m.counted[i]; FitStandby(&v.Snapshot, v.Member(s.node)) {
			s.unfitSince = Never
		} else if n.health(AsActive) != record.Fit {
			// A standby cannot follow a service that is down. Striking it off for
			// that would leave nobody in sync to take over if the restart fails.
			s.unfitSince = n.now
		} else {
			s.unfitSince = min(s.unfitSince, n.now)
		}
	}
	m.counted = slices.DeleteFunc(m.counted, func(s standby) bool {
		member := v.Member(s.node)
		gone := v.sent >= s.unfitSince+n.cfg.ClusterDeadman || n.hasStalled(s.node) || member != nil && member.Async
		changed = changed || gone
		return gone
	})
	for i := range v.Members {
		if c := &v.Members[i]; c.Node != n.cfg.Node && FitStandby(&v.Snapshot, c) && n.mayCount(c) && !slices.Contains(m.names, c.Node) {
			m.counted, changed = append(m.counted, standby{c.Node, Never}), true
		}
	}
	if !changed {
		return
	}
	slices.SortFunc(m.counted, func(a, b standby) int { return strings.Compare(a.node, b.node) })
	m.names, m.failures, m.retryAt = make([]string, len(m.counted)), 0, 0
	for i, s := range m.counted {
		m.names[i] = s.node
	}
}

func (m *mode) upToDate(hook record.Digest) bool {
	sameHook := len(m.names) == 0 || m.earnedBy == hook
	return m.known && slices.Equal(m.applied, m.names) && sameHook
}

// forfeit has every standby earn its place in the in-sync set again.
func (m *mode) forfeit() { m.known, m.earnedBy = false, "" }

// inSync returns the in-sync set that the record should hold.
func (n *Node) inSync(m *mode) []string {
	self, hook := n.cfg.Node, n.cfg.ClusterHook
	leaves := func(node string) bool {
		earned := m.earnedBy == hook && slices.Contains(m.names, node)
		return node != self && !earned
	}
	set := n.view.Term.InSync
	if slices.ContainsFunc(set, leaves) {
		set = slices.DeleteFunc(slices.Clone(set), leaves)
	}
	if m.upToDate(hook) && len(set) != len(m.names)+1 {
		set = append(slices.Clone(m.names), self)
		slices.Sort(set)
	}
	return set
}

// setMode runs become_clustered or become_declustered when the count has changed.
func (n *Node) setMode(t *tenure) {
	m := &t.mode
	for _, s := range m.counted {
		if s.unfitSince != Never {
			n.awaitReadAt(s.unfitSince + n.cfg.ClusterDeadman)
		}
	}
	serves := n.health(AsActive) == record.Fit || t.recovery.kept
	if m.upToDate(n.cfg.ClusterHook) || n.service.busy() || !n.view.Term.Serving || !serves || !n.dueOrWake(m.retryAt) {
		return
	}
	shrunk := n.settled() && len(n.inSync(m)) == len(n.view.Term.InSync)
	if !shrunk && !n.mayClusterWhileClosed(t) {
		return // recordService shrinks the record first
	}
	m.known, m.trying = false, n.cfg.ClusterHook
	if len(m.names) == 0 {
		n.run(RunHook{Hook: BecomeDeclustered, Reason: "no standby is fit"})
	} else {
		n.run(RunHook{Hook: BecomeClustered, Standbys: m.names, Reason: "the fit standbys are: " + strings.Join(m.names, " ")})
	}
}

// mayClusterWhileClosed reports whether the hook need not wait for etcd: no client
// can write while it runs, and its success would make the recorded set true.
func (n *Node) mayClusterWhileClosed(t *tenure) bool {
	letGo := func(node string) bool { return node != n.cfg.Node && !slices.Contains(t.mode.names, node) }
	return t.closed && n.canKeepClientsAway() && !n.mayBeAddingStandbys() && !slices.ContainsFunc(n.view.Term.InSync, letGo)
}

func (n *Node) modeSet(standbys []string, ok bool) {
	m := &n.tenure.mode
	if !ok {
		if n.tenure.closed {
			m.forfeit() // clients have waited long enough
		}
		m.failures++
		m.retryAt = n.now + backoff(m.failures, 500*time.Millisecond, 30*time.Second)
		return
	}
	m.applied, m.known, m.earnedBy, m.failures = standbys, true, m.trying, 0
	n.membership.trouble = ""
	if len(standbys) == 0 {
		n.inform("declustered: no standby is fit")
	} else {
		n.inform("clustered with " + strings.Join(standbys, " "))
	}
}
