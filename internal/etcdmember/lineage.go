// A member with data must not help a second cluster to a majority, since each cluster would hand out the lock.
//
// After `baton etcd recover`, the members that were given up for lost may come back. So each asks the
// others whether a later recovery has left it out, before it starts and from then on. Silence proves
// nothing, but waiting for every answer would let one dead host stop all: the operator vouches for that gap.

package etcdmember

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"baton/internal/sys/clock"
)

const (
	// clearanceTimeout is what a host that is off adds to a member's start.
	clearanceTimeout = 2 * time.Second
	// lookEvery paces the questions of a member that has a leader. One without asks every second.
	lookEvery = 10 * time.Second
	// leaderlessAfter outlasts an election.
	leaderlessAfter = 5 * time.Second
)

// expulsion says that the cluster goes on without this member, whose data is then of no more use.
type expulsion struct{ why string }

func (e expulsion) Error() string { return e.why }

// expel leaves the member without data, waiting to be added. The label comes first, or a crash would leave it free to found a cluster.
func (m *member) expel(e expulsion) error {
	m.label.Expelled = true
	if err := m.dir().label(m.label); err != nil {
		return err
	}
	kept, err := m.dir().setAside()
	if err == nil {
		m.log.Warn("this node's etcd member has left its cluster", "why", e.why, "old_data", kept)
	}
	return err
}

// acquaintances are the members of the file, and all that this one's cluster has had.
func (m *member) acquaintances(id identity) map[string]string {
	all := map[string]string{}
	maps.Copy(all, id.Peers)
	maps.Copy(all, m.spec.server().Members)
	return all
}

// awaitClearance holds back a member that has data until starting is safe.
func (m *member) awaitClearance(ctx context.Context) (out error) {
	err := m.retry(ctx, "this node's etcd member cannot start yet", func() error {
		answers := m.survey(ctx, m.acquaintances(m.label), clearanceTimeout)
		if out = m.superseded(m.label, answers); out != nil {
			return nil
		}
		return m.judgeStrangers(m.label, answers)
	})
	if err != nil || ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return out
}

// superseded returns an expulsion if a cluster from a later recovery does not have this member.
func (s spec) superseded(id identity, answers []answer) error {
	for _, a := range answers {
		if a.recovery() > id.Recovery && !a.hasServed(s.peerURL()) && s.speaksForPeer(a) {
			return expulsion{fmt.Sprintf("`baton etcd recover` has made a new cluster without it, in which %s is", a.node)}
		}
	}
	return nil
}

// speaksForPeer is false where the address of a former member, which the file no longer has, has gone to a host of some other cluster.
func (s spec) speaksForPeer(a answer) bool {
	_, listed := s.Etcd.Embedded.Member(a.node)
	return listed || slices.ContainsFunc(a.slots, func(slot slot) bool { return slot.Name == a.node })
}

// judgeStrangers objects if the file is mostly of members that this one's cluster has never had, and
// one of those may have a cluster of its own. That is so when clusters of one are given a common list.
func (s spec) judgeStrangers(id identity, answers []answer) error {
	strangers, doubtful := 0, []string(nil)
	for _, a := range answers {
		if id.knows(a.node) {
			continue
		}
		strangers++
		if _, listed := a.lists(s.peerURL()); !listed {
			doubtful = append(doubtful, a.node)
		}
	}
	if len(doubtful) == 0 || 2*strangers < len(s.Etcd.Embedded.Members) {
		return nil
	}
	return fmt.Errorf("%s belongs to a cluster of %s, and %s may have another; start baton there with an empty data_dir, "+
		"or restore etcd.embedded.members until `baton etcd add` has added them", s.dir(), strings.Join(id.Members, ", "), strings.Join(doubtful, ", "))
}

// watchCluster returns an expulsion once there is one, or nil when ctx ends. It also runs while the member waits for a majority.
func (m *member) watchCluster(ctx context.Context) error {
	id, led, looked, warned := m.label, time.Now(), time.Now(), false
	for clock.Sleep(ctx, time.Second) {
		id = m.notePeers(id)
		hasLeader := m.server.HasLeader()
		switch {
		case hasLeader:
			led, warned = time.Now(), false
		case !warned && time.Since(led) > leaderlessAfter:
			warned = true
			m.log.Error("etcd has no majority; start the other members, or if they are lost for good, run `baton etcd recover` on this host")
		}
		if hasLeader && time.Since(looked) < lookEvery {
			continue
		}
		looked = time.Now()
		if err := m.superseded(id, m.survey(ctx, m.acquaintances(id), clearanceTimeout)); err != nil {
			return err
		}
	}
	return nil
}

// notePeers keeps the label up to date with members that the file may never list.
func (m *member) notePeers(id identity) identity {
	next := id
	next.Peers = map[string]string{}
	maps.Copy(next.Peers, id.Peers)
	for _, peer := range m.server.Peers() {
		if peer.Name != "" {
			next.Peers[peer.Name] = peer.URL
		}
	}
	if maps.Equal(next.Peers, id.Peers) || m.dir().label(next) != nil { // etcd reports a disk that fails
		return id
	}
	return next
}

// whyStopped explains an etcd that has stopped by itself. Its data stays unless another member confirms the removal.
func (m *member) whyStopped(ctx context.Context) error {
	const why = "etcd has stopped it, as it does once a member has been replaced or removed"
	id, _ := m.dir().identity() // without it, the file names whom to ask
	own, cluster := uint64(m.server.Etcd.MemberID()), uint64(m.server.Etcd.Cluster().ID())
	for _, a := range m.survey(ctx, m.acquaintances(id), askTimeout) {
		if a.hasData() && a.cluster == cluster && !slices.ContainsFunc(a.slots, func(s slot) bool { return s.ID == own }) {
			return expulsion{why}
		}
	}
	return fmt.Errorf("%s; if `baton etcd members` shows %s as waiting, move %s away, and it joins afresh", why, m.Node, m.dir())
}
