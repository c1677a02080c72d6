package lease

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/internal/etcdadmin"
)

// maxSurveyed bounds the connections that a member list can cause.
const maxSurveyed = 32

var (
	errNotStarted  = errors.New("waiting for its first start")
	errOtherMember = errors.New("another member, or another etcd, answers at its address")
)

// sighting is the answer from one address, or the lack of one.
type sighting struct {
	address         string
	listed, trusted bool
	answered        bool
	cluster, member uint64 // 0 where etcd did not tell
	revision        int64
	fault           error
	members         []etcdadmin.Member
}

// weight ranks the member lists: that of a member with no leader may be out of date.
func (s sighting) weight() (weight int) {
	for _, good := range []bool{len(s.members) > 0, s.fault == nil, s.trusted} {
		if weight *= 2; good {
			weight++
		}
	}
	return weight
}

func (c admin) Quorum(ctx context.Context) etcdadmin.Quorum {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	sightings, asked := make(chan sighting, maxSurveyed), map[string]bool{}
	for _, e := range c.endpoints {
		asked[e.address] = true
		go func() { sightings <- e.sight(ctx) }()
	}
	var (
		seen []sighting
		best sighting
	)
	for len(seen) < len(asked) {
		s := <-sightings
		if seen = append(seen, s); s.listed && len(s.members) > 0 && s.weight() > best.weight() {
			best = s
		}
		missing := false
		for _, m := range best.members {
			if c.stateOf(m, best.cluster, seen).Answering {
				continue
			}
			missing = true
			if t, err := c.targetOf(m); err == nil && !asked[t.address] && len(asked) < maxSurveyed {
				asked[t.address] = true
				go func() { sightings <- c.sightUnlisted(ctx, t) }()
			}
		}
		if len(best.members) > 0 && best.fault == nil && !missing && c.heardListed(seen) {
			break
		}
	}
	var q etcdadmin.Quorum
	for _, m := range best.members {
		q.Members = append(q.Members, c.stateOf(m, best.cluster, seen))
	}
	return q
}

// heardListed reports whether only addresses that are no endpoints have yet to answer.
func (c *Client) heardListed(seen []sighting) bool {
	return len(slices.DeleteFunc(slices.Clone(seen), func(s sighting) bool { return !s.listed })) == len(c.endpoints)
}

func (c *Client) targetOf(m etcdadmin.Member) (target, error) {
	if m.ClientURL == "" {
		return target{}, errNotStarted
	}
	first, _, _ := strings.Cut(m.ClientURL, ",")
	return parseTarget(first, c.cfg.CA != "" || c.cfg.Cert != "")
}

// stateOf goes by the member's id, since an endpoint need not be the address that a member advertises.
func (c *Client) stateOf(m etcdadmin.Member, cluster uint64, seen []sighting) etcdadmin.MemberState {
	t, err := c.targetOf(m)
	state := etcdadmin.MemberState{Member: m, Fault: cmp.Or(err, errNoAnswer)}
	for _, s := range seen {
		here := s.address == t.address
		itself := s.member == m.ID && s.cluster == cluster
		state.Listed = state.Listed || s.listed && (here || itself)
		switch {
		case s.answered && (itself || here && s.member == 0):
			state.Answering, state.Revision, state.Fault = true, s.revision, s.fault
		case state.Answering || !here:
		case s.answered:
			state.Fault = errOtherMember
		default:
			state.Fault = s.fault
		}
	}
	return state
}

func (e *endpoint) sight(ctx context.Context) sighting {
	l, err := e.await(ctx, func(error) bool { return true })
	if err == nil && slices.Contains(admin{e.client}.Strays(), e.name) {
		err = errOtherMember // it may have the very ids of a member
	}
	if err != nil {
		return sighting{address: e.address, listed: true, fault: err}
	}
	s := l.sight(ctx)
	if s.listed = true; !s.answered {
		return s
	}
	resp, _ := invoke(ctx, l, pb.NewClusterClient(l.conn).MemberList, &pb.MemberListRequest{}) // another member may tell
	s.trusted, s.members = l.trusted.Load(), membersOf(resp)
	if slices.ContainsFunc(s.members, func(m etcdadmin.Member) bool { return m.PeerURL == "" }) {
		s.members = nil // a proxy lists itself
	}
	return s
}

// sightUnlisted sends no password, since the address is etcd's word and not the user's.
func (c *Client) sightUnlisted(ctx context.Context, t target) sighting {
	l, err := (&endpoint{target: t, client: c}).dial(ctx)
	if err != nil {
		return sighting{address: t.address, fault: err}
	}
	defer l.fail(errHungUp)
	return l.sight(ctx)
}

func (l *link) sight(ctx context.Context) sighting {
	s := sighting{address: l.endpoint.address}
	if s.fault = l.ping(ctx); s.fault != nil {
		return s
	}
	s.answered, s.cluster, s.member, s.revision = true, l.cluster.Load(), l.member.Load(), l.revision.Load()
	if errors.Is(explainRPC(l.touch(requireLeader(ctx))), ErrNoLeader) {
		s.fault = ErrNoLeader
	}
	return s
}
