package store

import (
	"cmp"
	"context"
	"errors"
	"net/url"
	"slices"
	"time"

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
		if len(e.Embedded.Members) == 0 {
			continue
		}
		if m.Name == "" && q.CanFail() >= 0 {
			m.Name = noted(ctx, client, e, m.PeerURL)
		}
		m.Name = cmp.Or(m.Name, listedAt(e, m.PeerURL))
		m.Node = m.Name
	}
	slices.SortFunc(q.Members, func(a, b etcdadmin.MemberState) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerURL, b.PeerURL))
	})
	return q
}

func listedAt(e config.Etcd, peerURL string) string {
	for _, m := range e.Embedded.Members {
		if e.PeerURL(m) == peerURL {
			return m.Node
		}
	}
	return ""
}

// nameKey holds the name of a member that was added. etcd itself learns that only when the member starts.
func nameKey(e config.Etcd, peerURL string) string {
	return e.Prefix + "/.etcd/" + url.QueryEscape(peerURL)
}

// NoteMember records which node's member is expected at a peer URL. An empty node deletes the note.
func NoteMember(ctx context.Context, client *lease.Client, e config.Etcd, peerURL, node string) error {
	op := lease.Put(nameKey(e, peerURL), []byte(node))
	if node == "" {
		op = lease.Delete(nameKey(e, peerURL))
	}
	_, err := client.Txn(ctx, lease.Txn{Then: []lease.Op{op}})
	return err
}

func noted(ctx context.Context, client *lease.Client, e config.Etcd, peerURL string) string {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	response, _ := client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.Get(nameKey(e, peerURL))}}) // the settings may name it
	if kv, _ := response.Find(nameKey(e, peerURL)); config.CheckName(string(kv.Value)) == nil {
		return string(kv.Value)
	}
	return ""
}
