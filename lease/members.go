package lease

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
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

func (c admin) AddMember(ctx context.Context, peerURL string, learner bool) error {
	return c.reconfigure(ctx, func(ctx context.Context, cluster pb.ClusterClient) error {
		_, err := cluster.MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{peerURL}, IsLearner: learner})
		if said(err, rpctypes.ErrGRPCPeerURLExist) || said(err, rpctypes.ErrGRPCMemberExist) {
			return nil
		}
		return err
	})
}

func (c admin) HandOver(ctx context.Context, from, to uint64) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	for _, e := range c.endpoints {
		if l := e.healthy(); l != nil && l.member.Load() == from {
			_, _ = invoke(ctx, l, pb.NewMaintenanceClient(l.conn).MoveLeader, &pb.MoveLeaderRequest{TargetID: to}) // an election does the same, only slower
		}
	}
}

func (c admin) Snapshot(ctx context.Context, w io.Writer) error {
	// A member that has caught up, so that the snapshot lacks no write from before the call.
	finding, cancel := context.WithTimeout(ctx, defaultTimeout)
	defer cancel()
	l, err := call(finding, c.Client, readCall, func(ctx context.Context, l *link) (*link, error) { return l, l.catchUp(ctx) })
	if err != nil {
		return err
	}
	var writeErr error
	err = l.do(ctx, func(ctx context.Context) error {
		stream, err := pb.NewMaintenanceClient(l.conn).Snapshot(ctx, &pb.SnapshotRequest{})
		for err == nil && writeErr == nil {
			var part *pb.SnapshotResponse
			if part, err = stream.Recv(); err == nil {
				_, writeErr = w.Write(part.GetBlob())
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
	return cmp.Or(writeErr, err)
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
