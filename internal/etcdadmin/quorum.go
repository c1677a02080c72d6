package etcdadmin

import "slices"

// Quorum is etcd's members, as they are seen from here. It has none if they are not known: no
// member answered, or a proxy hides them.
type Quorum struct{ Members []MemberState }

// MemberState is a member, and how it is.
type MemberState struct {
	Member
	Node      string // whose embedded member it is; empty for an outside etcd
	Listed    bool   // one of this client's endpoints leads to it
	Answering bool   // if only to say that it has no leader
	Revision  int64  // of its copy of the data; 0 if it did not tell
	Fault     error  // why it does not serve; nil if it answers, and has a leader
}

// Voters counts the members of which a majority is needed.
func (q Quorum) Voters() int {
	return q.count(func(MemberState) bool { return true })
}

// Serving counts the voters that serve, leaving out the embedded members of the given nodes.
func (q Quorum) Serving(without ...string) int {
	return q.count(func(m MemberState) bool { return m.Fault == nil && (m.Node == "" || !slices.Contains(without, m.Node)) })
}

// Majority is how many voters must serve.
func (q Quorum) Majority() int { return q.Voters()/2 + 1 }

// CanFail is how many more members can fail. It is negative if too few are seen to serve. A member
// that is out of this host's reach counts as failed, so the figure is never too high.
func (q Quorum) CanFail() int { return q.Serving() - q.Majority() }

// Survives reports whether a majority would serve without the embedded members of these nodes.
func (q Quorum) Survives(lost ...string) bool { return q.Serving(lost...) >= q.Majority() }

func (q Quorum) count(counts func(MemberState) bool) (n int) {
	for _, m := range q.Members {
		if !m.Learner && counts(m) {
			n++
		}
	}
	return n
}
