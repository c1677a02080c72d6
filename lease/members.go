package lease

import (
	"context"
	"fmt"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"baton/internal/etcdadmin"
	"baton/internal/sys/clock"
)

func (c admin) Members(ctx context.Context) ([]etcdadmin.Member, error) {
	return call(ctx, c.Client, localCall, func(ctx context.Context, l *link) ([]etcdadmin.Member, error) {
		resp, err := pb.NewClusterClient(l.conn).MemberList(ctx, &pb.MemberListRequest{Linearizable: true})
		return membersOf(resp), err
	})
}

func membersOf(resp *pb.MemberListResponse) (members []etcdadmin.Member) {
	for _, m := range resp.GetMembers() {
		members = append(members, etcdadmin.Member{
			ID: m.ID, Name: m.Name, PeerURL: strings.Join(m.PeerURLs, ","), ClientURL: strings.Join(m.ClientURLs, ","), Learner: m.IsLearner,
		})
	}
	return members
}

func (c admin) IsPrivate(ctx context.Context) bool {
	for _, e := range c.endpoints {
		if l := e.healthy(); l == nil || !l.peer.IsLoopback() {
			return false
		}
	}
	members, err := c.Members(ctx)
	return err == nil && len(members) == 1 && members[0].PeerURL != "" // a proxy lists itself, with none
}

func (c admin) RemoveMember(ctx context.Context, id uint64) error {
	return c.reconfigure(ctx, func(ctx context.Context, cluster pb.ClusterClient) error {
		_, err := cluster.MemberRemove(ctx, &pb.MemberRemoveRequest{ID: id})
		if said(err, rpctypes.ErrGRPCMemberNotFound) { // an earlier try got through
			return nil
		}
		return err
	})
}

func (c admin) AddMember(ctx context.Context, peerURL string) error {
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
		try, cancel := context.WithTimeout(requireLeader(ctx), defaultTimeout)
		err = l.do(try, func(ctx context.Context) error { return rpc(ctx, pb.NewClusterClient(l.conn)) })
		cancel()
		if err == nil || isVerdict(err) {
			return err
		}
	}
	return fmt.Errorf("etcd did not change its members: %w", err)
}
