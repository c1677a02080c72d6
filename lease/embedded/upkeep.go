package embedded

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/server/v3/storage"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
)

// Peer is a member as this one knows it.
type Peer struct {
	Name, URL string
	Started   bool
}

// Peers lists all members, this one included.
func (s *Server) Peers() []Peer {
	var peers []Peer
	for _, m := range s.etcd.Server.Cluster().Members() {
		peers = append(peers, Peer{Name: m.Name, URL: strings.Join(m.PeerURLs, ","), Started: len(m.ClientURLs) > 0})
	}
	return peers
}

// Peek returns this member's copy of a key's value, or "". It may be stale.
func (s *Server) Peek(ctx context.Context, key string) string {
	found, err := s.etcd.Server.KV().Range(ctx, []byte(key), nil, mvcc.RangeOptions{})
	if err != nil || len(found.KVs) == 0 {
		return ""
	}
	return string(found.KVs[0].Value)
}

func (s *Server) quota() int64 {
	return cmp.Or(s.etcd.Server.Cfg.QuotaBackendBytes, storage.DefaultQuotaBytes)
}

// NeedsTidying reports whether the file is mostly holes, or on its way to the quota.
func (s *Server) NeedsTidying() bool {
	file := s.etcd.Server.Backend()
	size, used := file.Size(), file.SizeInUse()
	return s.isFull() || size > s.quota()/2 || size > s.quota()/8 && used < size/2
}

func (s *Server) isFull() bool {
	for _, alarm := range s.etcd.Server.Alarms() {
		if alarm.Alarm == pb.AlarmType_NOSPACE && alarm.MemberID == uint64(s.etcd.Server.MemberID()) {
			return true
		}
	}
	return false
}

// Tidy drops old revisions, shrinks the file, and lifts this member's NOSPACE
// alarm. The member answers nothing while its live data is copied.
func (s *Server) Tidy(ctx context.Context) error {
	server := s.etcd.Server
	// This fails if another member has just compacted. The size below is the verdict.
	_, _ = server.Compact(ctx, &pb.CompactionRequest{Revision: server.KV().Rev(), Physical: true})
	if err := server.Defragment(); err != nil {
		return fmt.Errorf("cannot defragment: %w; check the free space of the data directory", err)
	}
	if size := server.Backend().Size(); size > s.quota()/2 {
		return fmt.Errorf("%d of %d MiB are in use even after compaction; delete the keys that are not baton's", size>>20, s.quota()>>20)
	}
	if !s.isFull() {
		return nil
	}
	_, err := server.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, Alarm: pb.AlarmType_NOSPACE, MemberID: uint64(server.MemberID())})
	return err
}
