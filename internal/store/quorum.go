package store

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/lease"
)

var errNoMemberAnswers = errors.New("no member answers")

// Quorum says which members etcd has, by name, and how each is. It needs no majority and writes nothing.
// It waits for a silent member until ctx ends, and at most 2 s. If no member answers, an embedded etcd's are those in the settings.
func Quorum(ctx context.Context, client *lease.Client, e config.Etcd) etcdadmin.Quorum {
	q := Admin(client).Quorum(ctx)
	if len(q.Members) == 0 {
		for _, m := range e.Embedded.Members {
			member := etcdadmin.Member{Name: m.Node, PeerURL: e.PeerURL(m), ClientURL: e.ClientURL(m)}
			q.Members = append(q.Members, etcdadmin.MemberState{Member: member, Listed: true, Fault: errNoMemberAnswers})
		}
	}
	for i := range q.Members {
		m := &q.Members[i]
		if m.Name = MemberName(m.Member, e); len(e.Embedded.Members) > 0 {
			m.Node = m.Name
		}
	}
	slices.SortFunc(q.Members, func(a, b etcdadmin.MemberState) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerURL, b.PeerURL))
	})
	return q
}

// MemberName names a member that has yet to start from the settings. It is empty if they lack it.
func MemberName(m etcdadmin.Member, e config.Etcd) string {
	for _, listed := range e.Embedded.Members {
		if m.Name == "" && m.PeerURL == e.PeerURL(listed) {
			return listed.Node
		}
	}
	return m.Name
}
