package lease

import (
	"context"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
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

// RemoveMember makes sure that the member is gone. While etcd finds the
// cluster too weak for that, it tries again until ctx ends.
func (c *Client) RemoveMember(ctx context.Context, id uint64) error {
	_, err := call(ctx, c, localCall, func(ctx context.Context, l *link) (struct{}, error) {
		_, err := pb.NewClusterClient(l.conn).MemberRemove(ctx, &pb.MemberRemoveRequest{ID: id})
		if said(err, rpctypes.ErrGRPCMemberNotFound) { // another copy of this call came first
			err = nil
		}
		return struct{}{}, err
	})
	return err
}

// AddMember makes sure that a member has this peer URL. It tries again as RemoveMember does.
func (c *Client) AddMember(ctx context.Context, peerURL string) error {
	_, err := call(ctx, c, localCall, func(ctx context.Context, l *link) (struct{}, error) {
		_, err := pb.NewClusterClient(l.conn).MemberAdd(ctx, &pb.MemberAddRequest{PeerURLs: []string{peerURL}})
		if said(err, rpctypes.ErrGRPCPeerURLExist) || said(err, rpctypes.ErrGRPCMemberExist) {
			err = nil
		}
		return struct{}{}, err
	})
	return err
}
