// Package upkeep does to a running embedded etcd member what only baton needs, and package
// embedded therefore does not export: moving the leadership, reading the local copy, freeing space.
package upkeep

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/etcdserver"
	"go.etcd.io/etcd/server/v3/storage"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
)

// Of returns the other side of an *embedded.Server. Package embedded sets it, so its type cannot be named here.
var Of func(server any) *Server

// Server is a running member.
type Server struct {
	Etcd *etcdserver.EtcdServer
	// Kill stops the member without handing leadership over, as a crash would.
	Kill func()
}

// Done is closed once the member has stopped, by Close or by itself.
func (s *Server) Done() <-chan struct{} { return s.Etcd.StopNotify() }

// IsLeader reports whether this member leads the etcd cluster.
func (s *Server) IsLeader() bool { return s.Etcd.Leader() == s.Etcd.MemberID() }

// HasLeader reports whether this member is in touch with a majority.
func (s *Server) HasLeader() bool { return s.Etcd.Leader() != 0 }

// Promote asks the leader to give this learner a vote. The leader refuses until it has caught up.
func (s *Server) Promote(ctx context.Context) error {
	_, err := s.Etcd.PromoteMember(ctx, uint64(s.Etcd.MemberID()))
	return err
}

// MoveLeader asks etcd to make the named member its leader, and waits for that.
// Raft may drop the request without a word, so ctx must have a deadline.
func (s *Server) MoveLeader(ctx context.Context, name string) error {
	for _, member := range s.Etcd.Cluster().Members() {
		if member.Name == name {
			return s.Etcd.MoveLeader(ctx, s.Etcd.Lead(), uint64(member.ID))
		}
	}
	return fmt.Errorf("embedded etcd: no member is named %q", name)
}

// Peer is a member as this one knows it.
type Peer struct {
	Name, URL string
	Started   bool
	Learner   bool
}

// Peers lists all members, this one included.
func (s *Server) Peers() []Peer {
	var peers []Peer
	for _, m := range s.Etcd.Cluster().Members() {
		peers = append(peers, Peer{Name: m.Name, URL: strings.Join(m.PeerURLs, ","), Started: len(m.ClientURLs) > 0, Learner: m.IsLearner})
	}
	return peers
}

// Peek returns this member's copy of a key's value, or "". It may be stale.
func (s *Server) Peek(ctx context.Context, key string) string {
	found, err := s.Etcd.KV().Range(ctx, []byte(key), nil, mvcc.RangeOptions{})
	if err != nil || len(found.KVs) == 0 {
		return ""
	}
	return string(found.KVs[0].Value)
}

func (s *Server) quota() int64 {
	return cmp.Or(s.Etcd.Cfg.QuotaBackendBytes, storage.DefaultQuotaBytes)
}

// NeedsTidying reports whether the file is mostly holes, or on its way to the quota.
func (s *Server) NeedsTidying() bool {
	file := s.Etcd.Backend()
	size, used := file.Size(), file.SizeInUse()
	return s.isFull() || size > s.quota()/2 || size > s.quota()/8 && used < size/2
}

func (s *Server) isFull() bool {
	return slices.ContainsFunc(s.Etcd.Alarms(), func(alarm *pb.AlarmMember) bool {
		return alarm.Alarm == pb.AlarmType_NOSPACE && alarm.MemberID == uint64(s.Etcd.MemberID())
	})
}

// Tidy drops old revisions, shrinks the file, and lifts this member's NOSPACE
// alarm. The member answers nothing while its live data is copied.
func (s *Server) Tidy(ctx context.Context) error {
	// This fails if another member has just compacted. The size below is the verdict.
	_, _ = s.Etcd.Compact(ctx, &pb.CompactionRequest{Revision: s.Etcd.KV().Rev(), Physical: true})
	if err := s.Etcd.Defragment(); err != nil {
		return fmt.Errorf("cannot defragment: %w; check the free space of the data directory", err)
	}
	if size := s.Etcd.Backend().Size(); size > s.quota()/2 {
		return fmt.Errorf("%d of %d MiB are in use even after compaction; delete the keys that are not baton's", size>>20, s.quota()>>20)
	}
	if !s.isFull() {
		return nil
	}
	_, err := s.Etcd.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, Alarm: pb.AlarmType_NOSPACE, MemberID: uint64(s.Etcd.MemberID())})
	return err
}
