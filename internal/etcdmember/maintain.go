package etcdmember

import (
	"context"
	"crypto/tls"
	"time"
)

const (
	maintainEvery = 500 * time.Millisecond
	// A hand-over or a tidying stalls etcd briefly, so one that failed is not repeated at once.
	handOverPause, tidyPause = 10 * time.Second, time.Minute
	handOverTimeout          = 2 * time.Second
	renewWithin              = 60 * 24 * time.Hour
)

// maintain looks after a member that serves, until ctx ends or the member stops.
func (m *member) maintain(ctx context.Context) {
	ticker := time.NewTicker(maintainEvery)
	defer ticker.Stop()
	var nextHandOver, nextTidy, nextReview time.Time
	for both := 0; ; {
		select {
		case <-ctx.Done():
			return
		case <-m.server.Done():
			return
		case <-ticker.C:
		}
		now := time.Now()
		if m.server.Etcd.IsLearner() {
			m.promote(ctx)
			continue
		}
		// If the active's host fails while it leads etcd, the failover waits for an
		// election. A few ticks' delay keep the hand-over clear of the takeover's own writes.
		if both++; !m.server.IsLeader() || m.active(ctx) != m.Node {
			both = 0
		}
		if both > 2 && now.After(nextHandOver) && !m.handOver(ctx) {
			nextHandOver = now.Add(handOverPause)
		}
		if now.After(nextTidy) && m.server.NeedsTidying() {
			nextTidy = now.Add(tidyPause)
			m.tidy(ctx)
		}
		if now.After(nextReview) {
			nextReview = now.Add(24 * time.Hour)
			m.review()
		}
	}
}

// promote is the learner's own job: one that can ask is alive and in touch with the leader. etcd would
// promote one that caught up and then died, and with one voter that would cost the majority.
func (m *member) promote(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if err := m.server.Promote(ctx); err != nil {
		m.log.Debug("this node's etcd member has no vote yet", "err", err)
		return
	}
	m.log.Info("this node's etcd member has caught up, and now votes")
}

func (m *member) active(ctx context.Context) string {
	return m.server.Peek(ctx, m.Etcd.Prefix+"/"+m.Service+"/leader")
}

// handOver gives etcd's leadership to the first member that answers, the active
// node's only if no other does. It asks first, because etcd takes no write
// while it tries to hand over to a dead member.
func (m *member) handOver(ctx context.Context) bool {
	peers := map[string]string{}
	for _, peer := range m.server.Peers() {
		if peer.Started && !peer.Learner && peer.Name != m.Node {
			peers[peer.Name] = peer.URL
		}
	}
	asking, cancel := context.WithTimeout(ctx, handOverTimeout/2)
	defer cancel()
	active, heir := m.active(ctx), ""
	for a := range m.askAll(asking, peers) {
		if a.err == nil && !a.empty {
			if heir = a.node; heir != active {
				break
			}
		}
	}
	if heir == "" {
		return false
	}
	moving, cancel := context.WithTimeout(ctx, handOverTimeout)
	defer cancel()
	err := m.server.MoveLeader(moving, heir)
	m.log.Debug("handing etcd's leadership on", "to", heir, "err", err)
	return err == nil
}

func (m *member) tidy(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, tidyPause)
	defer cancel()
	if err := m.server.Tidy(ctx); err != nil {
		m.log.Error("embedded etcd is filling up", "why", err)
	}
}

// review warns of what works today and will not for ever.
func (m *member) review() {
	configured := m.spec.server().Members
	for _, peer := range m.server.Peers() {
		switch listed := configured[peer.Name]; {
		case !peer.Started || listed == peer.URL:
		case listed == "":
			m.log.Warn("etcd has a member that etcd.embedded.members lacks; add it to the file and restart baton, so that this node can use it", "member", peer.Name, "peer_url", peer.URL)
		default:
			m.log.Warn("etcd has a member at another address than etcd.embedded.members gives; correct the file and restart baton, or run `baton etcd replace`", "member", peer.Name, "peer_url", peer.URL)
		}
	}
	if !m.Etcd.TLS.IsSet() {
		return
	}
	if pair, err := tls.LoadX509KeyPair(m.Etcd.TLS.Cert, m.Etcd.TLS.Key); err == nil && time.Until(pair.Leaf.NotAfter) < renewWithin {
		m.log.Warn("this node's certificate is running out; renew it with `baton certs`", "file", m.Etcd.TLS.Cert, "expires", pair.Leaf.NotAfter)
	}
}
