package lease

import (
	"context"
	"fmt"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"baton/internal/sys/clock"
)

// Member is one member of the etcd cluster.
type Member struct {
	ID        uint64
	Name      string // empty for an added member that has yet to start
	PeerURL   string
	ClientURL string // empty until it has started
}

// Members lists the cluster's members, as a majority knows them.
func (c *Client) Members(ctx context.Context) ([]Member, error) {
	return call(ctx, c, localCall, func(ctx context.Context, l *link) ([]Member, error) {
		resp, err := pb.NewClusterClient(l.conn).MemberList(ctx, &pb.MemberListRequest{Linearizable: true})
		var members []Member
		for _, m := range resp.GetMembers() {
			members = append(members, Member{m.ID, m.Name, strings.Join(m.PeerURLs, ","), strings.Join(m.ClientURLs, ",")})
		}
		return members, err
	})
}

// IsPrivate reports whether the etcd is known to have one member, which is reached only over loopback.
func (c *Client) IsPrivate(ctx context.Context) bool {
	for _, e := range c.endpoints {
		if l := e.healthy(); l == nil || !l.peer.IsLoopback() {
			return false
		}
	}
	members, err := c.Members(ctx)
	return err == nil && len(members) == 1 && members[0].PeerURL != "" // a proxy lists itself, with none
}

// RemoveMember makes sure that the member is gone.
func (c *Client) RemoveMember(ctx context.Context, id uint64) error {
	return c.reconfigure(ctx, func(ctx context.Context, cluster pb.ClusterClient) error {
		_, err := cluster.MemberRemove(ctx, &pb.MemberRemoveRequest{ID: id})
		if said(err, rpctypes.ErrGRPCMemberNotFound) { // an earlier try got through
			return nil
		}
		return err
	})
}

// AddMember makes sure that a member has this peer URL.
func (c *Client) AddMember(ctx context.Context, peerURL string) error {
	return c.reconfigure(ctx, func(ctx context.Context, cluster pb.ClusterClient) error {
		_, err := cluster.MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{peerURL}})
		if said(err, rpctypes.ErrGRPCPeerURLExist) || said(err, rpctypes.ErrGRPCMemberExist) {
			return nil
		}
		return err
	})
}

// reconfigure tries one endpoint at a time until ctx ends, since etcd refuses
// while its members have only just connected. It does not hedge: every member
// would log a second copy as an error.
func (c *Client) reconfigure(ctx context.Context, rpc func(context.Context, pb.ClusterClient) error) error {
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	c.trust.demand()
	err := errNoAnswer
	for turn := 0; clock.Sleep(ctx, retryPause); turn++ {
		l := c.endpoints[turn%len(c.endpoints)].healthy()
		if l == nil || !l.trusted.Load() {
			continue
		}
		try, cancel := context.WithTimeout(requireLeader(ctx), DefaultTimeout)
		err = l.do(try, func(ctx context.Context) error { return rpc(ctx, pb.NewClusterClient(l.conn)) })
		cancel()
		if err == nil || isVerdict(err) {
			return err
		}
	}
	return fmt.Errorf("etcd did not change its members: %w", err)
}
