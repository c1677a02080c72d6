package lease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"baton/internal/sys/clock"
)

const (
	examineTimeout = 10 * time.Second
	// markTTL outlasts examineTimeout, so that a mark which is not found has not merely expired.
	markTTL = time.Minute
	// stallTimeout is how long the links in use may all be silent before one that answers takes their place.
	stallTimeout = time.Second
	// A link that is left out is examined again, since its etcd may gain members.
	reexamineEvery = 5 * time.Second
	// remarkPause spaces tries that write to etcd, and are unlikely to end otherwise.
	remarkPause = 15 * time.Second
)

// examine finds out what trust needs to know of l, for as long as l is open.
func (t *trust) examine(l *link) {
	for {
		t.mu.Lock()
		changed := t.changed
		t.mu.Unlock()
		var again <-chan time.Time
		if !l.trusted.Load() {
			if err := t.step(l); err != nil {
				if !l.pauseAfter(err) {
					return
				}
				continue
			}
			again = time.After(reexamineEvery)
		}
		select {
		case <-l.ctx.Done():
			return
		case <-changed:
		case <-again:
		}
	}
}

// pauseAfter waits before the next try, and reports whether l is still open.
func (l *link) pauseAfter(err error) bool {
	switch {
	case errors.Is(err, ErrMixedClusters):
		// Another of the name's addresses may lead to the etcd that accounts for most of them.
		clock.Sleep(l.ctx, remarkPause)
		l.endpoint.avoid.Store(new(l.peer))
		l.fail(errHungUp)
		return false
	case isVerdict(err), errors.Is(err, errMinority):
		return clock.Sleep(l.ctx, time.Second)
	}
	return clock.Sleep(l.ctx, 2*retryPause)
}

// step learns the size of l's etcd, and then compares l with one other link.
func (t *trust) step(l *link) error {
	ctx, cancel := context.WithTimeout(requireLeader(l.ctx), examineTimeout)
	defer cancel()
	members, ownName, err := l.countMembers(ctx)
	if err == nil {
		err = l.checkName(ctx, members)
	}
	t.surveyed(l, members, ownName, err)
	if err != nil {
		return err
	}
	others, mayReplace := t.partners(l)
	if len(others) == 0 {
		return nil
	}
	if err := l.catchUp(ctx); err != nil {
		return err
	}
	other, err := firstToAnswer(ctx, others)
	if err != nil && mayReplace {
		t.change(func() { t.inUse = l.group })
		return nil
	}
	if err == nil {
		var same bool
		if same, err = l.sharesStore(ctx, other); err == nil {
			t.compared(l, other, same)
			return nil
		}
	}
	clock.Sleep(l.ctx, stallTimeout)
	return err
}

func (t *trust) surveyed(l *link, members int, ownName bool, fault error) {
	t.mu.Lock()
	news := fmt.Sprint(fault) != fmt.Sprint(l.fault) || fault == nil && members != l.members
	t.mu.Unlock()
	if news {
		t.change(func() {
			if l.fault = fault; fault == nil {
				l.group, l.members, l.ownName = cmp.Or(l.group, group(l.serial)), members, ownName
			}
		})
	}
}

// partners returns the links to compare l with, and whether l may take their place if they are all silent.
func (t *trust) partners(l *link) (others []*link, mayReplace bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	serving := t.up(t.inUse)
	if l.trusted.Load() || len(serving) > 0 && !t.eager {
		return nil, false
	}
	candidates := slices.Clone(t.links)
	mayReplace = l.majority && l.mixed == nil
	if mayReplace {
		candidates = serving
	}
	return slices.DeleteFunc(candidates, func(other *link) bool {
		return other.group == 0 || other.group == l.group || !other.isUp() || t.areApart(l, other)
	}), mayReplace
}

func firstToAnswer(ctx context.Context, links []*link) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, stallTimeout)
	defer cancel()
	return firstOf(ctx, 0, links, func(ctx context.Context, l *link) (*link, error) { return l, l.catchUp(ctx) }, nil)
}

// countMembers counts those that vote. An etcd that does not tell counts as one.
func (l *link) countMembers(ctx context.Context) (voters int, ownName bool, err error) {
	err = l.do(ctx, func(ctx context.Context) error {
		resp, err := pb.NewClusterClient(l.conn).MemberList(ctx, &pb.MemberListRequest{})
		ownName = slices.ContainsFunc(resp.GetMembers(), hasPeerAddress)
		voters = len(slices.DeleteFunc(resp.GetMembers(), (*pb.Member).GetIsLearner))
		if code := status.Code(err); code == codes.PermissionDenied || code == codes.Unimplemented {
			return nil
		}
		return err
	})
	return max(voters, 1), ownName, err
}

// hasPeerAddress is false for an etcd as its package starts it, which no other host could join.
func hasPeerAddress(m *pb.Member) bool {
	return slices.ContainsFunc(m.GetPeerURLs(), func(peer string) bool {
		u, err := url.Parse(peer)
		if err != nil {
			return false
		}
		ip, _ := netip.ParseAddr(u.Hostname())
		return u.Hostname() != "localhost" && !ip.IsLoopback() && !ip.IsUnspecified()
	})
}

// catchUp returns once the member has all that its cluster has committed. etcd sees to that before it checks permissions.
func (l *link) catchUp(ctx context.Context) error {
	_, err := invoke(ctx, l, pb.NewKVClient(l.conn).Range, &pb.RangeRequest{Key: []byte{0}, CountOnly: true})
	if errors.Is(err, ErrPermission) {
		return nil
	}
	return err
}

// sharesStore grants a lease through l, and looks for it through other. A lease needs no
// permission and changes no key. It has to be a new one: a copy of etcd's data has the old ones.
func (l *link) sharesStore(ctx context.Context, other *link) (same bool, err error) {
	if refused := l.markRefused.Load(); refused != nil && time.Since(*refused) < remarkPause {
		return false, ErrNoSpace
	}
	mark, leases := int64(newID()), pb.NewLeaseClient(l.conn)
	_, err = invoke(ctx, l, leases.LeaseGrant, &pb.LeaseGrantRequest{ID: mark, TTL: int64(markTTL.Seconds())})
	if errors.Is(err, ErrNoSpace) {
		l.markRefused.Store(new(time.Now()))
	}
	if err != nil {
		return false, err
	}
	// Revoked now, or its expiry would be a write in a quiet group.
	defer func() { _, _ = invoke(ctx, l, leases.LeaseRevoke, &pb.LeaseRevokeRequest{ID: mark}) }()
	if err := other.catchUp(ctx); err != nil {
		return false, err
	}
	resp, err := invoke(ctx, other, pb.NewLeaseClient(other.conn).LeaseTimeToLive, &pb.LeaseTimeToLiveRequest{ID: mark})
	return resp.GetGrantedTTL() > 0, err
}

// checkName holds the addresses of one name to the rule for endpoints: l's etcd must account for most of them.
func (l *link) checkName(ctx context.Context, members int) error {
	all := 1 + len(l.siblings)
	if 2*members > all {
		return nil
	}
	same, mixed := l.compareWith(ctx, l.siblings, all/2)
	if 2*(1+same) > all {
		return nil
	}
	return cmp.Or(mixed, minorityError(members, fmt.Sprintf("the %d addresses of %s", all, l.endpoint.host)))
}

// compareWith connects to each address, and counts those that have l's store, up to enough. It names one that has another.
func (l *link) compareWith(ctx context.Context, addresses []netip.Addr, enough int) (same int, mixed error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		mu    sync.Mutex
		tries sync.WaitGroup
		apart []netip.Addr
	)
	for _, address := range addresses {
		tries.Go(func() {
			dialing, stop := context.WithTimeout(ctx, dialTimeout)
			defer stop()
			other, err := l.endpoint.dialAt(dialing, []netip.Addr{address})
			if err != nil {
				return
			}
			defer other.fail(errHungUp)
			shared, err := l.sharesStore(ctx, other)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case err != nil:
			case !shared:
				apart = append(apart, address)
			default:
				if same++; same == enough {
					cancel()
				}
			}
		})
	}
	tries.Wait()
	if len(apart) == 0 {
		return same, nil
	}
	other := slices.MinFunc(apart, netip.Addr.Compare)
	if other == l.peer {
		return same, mixedError("one connection to "+l.endpoint.name, "the next")
	}
	return same, mixedError(fmt.Sprint(l.endpoint.name, " at ", l.peer), fmt.Sprint(l.endpoint.name, " at ", other))
}

func (c admin) Audit(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(requireLeader(ctx), examineTimeout)
	defer cancel()
	var links []*link
	for _, e := range c.endpoints {
		if l := e.healthy(); l != nil {
			links = append(links, l)
		}
	}
	if len(links) == 0 {
		return nil
	}
	first, err := firstOf(ctx, resendEvery, links, func(ctx context.Context, l *link) (*link, error) { return l, l.catchUp(ctx) }, nil)
	if err != nil {
		return nil //nolint:nilerr // no store can be read, which Probe reports
	}
	found := make([]error, len(links))
	var tries sync.WaitGroup
	for i, l := range links {
		tries.Go(func() {
			if same, err := l.sharesStore(ctx, first); err == nil && !same {
				found[i] = mixedError(first.endpoint.name, l.endpoint.name)
				return
			}
			addresses := append([]netip.Addr{l.peer, l.peer}, l.siblings...)
			_, found[i] = l.compareWith(ctx, addresses, len(addresses))
		})
	}
	tries.Wait()
	return cmp.Or(found...)
}
