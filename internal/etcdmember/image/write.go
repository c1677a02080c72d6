package image

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/client/pkg/v3/types"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/lease"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/etcd/server/v3/storage/wal/walpb"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"google.golang.org/protobuf/proto"
)

// SegmentBytes is the size of a file of etcd's log. etcd reserves two and keeps five; its own 64 MB suit a busier cluster.
const SegmentBytes = 8 << 20

// revisionGap puts a new cluster's revisions above all that the old one can have reached.
// Otherwise a compare-and-swap that was decided on the old records could match a new one.
const revisionGap = 1 << 32

// Recovery orders the clusters that recoveries have made; 0 is a cluster that was formed the usual way.
// It is part of the cluster's id, which every member tells, with or without a majority.
type Recovery uint64

// A recovered cluster's id is recoveryMark, then the Recovery. Other ids are hashes, and one in 2^28 looks so.
const (
	recoveryBits = 36
	recoveryMark = 0xba7e7cd
	// A Recovery is a second, then one of the ranks.
	ranks = 8
	// latestSecond is in the year 2174. A clock beyond it is wrong, and would leave no room for later recoveries.
	latestSecond = 3 << 31
)

// recoveryKey holds the Recovery in etcd's own bucket, so that it reaches every member and every snapshot.
var recoveryKey = []byte("batonRecovery")

// RecoveryOf returns the Recovery in a cluster's id.
func RecoveryOf(cluster uint64) Recovery {
	if cluster>>recoveryBits != recoveryMark {
		return 0
	}
	return Recovery(cluster % (1 << recoveryBits))
}

// Next returns a later Recovery. It goes by the clock too, since a snapshot does not know of the recoveries after it.
// The member's rank tells apart those made on several hosts at once: as equals, none would yield to another.
func (r Recovery) Next(now time.Time, rank int) Recovery {
	second := r/ranks + 1
	if clock := now.Unix(); clock > 0 && clock < latestSecond {
		second = max(second, Recovery(clock))
	}
	return second*ranks + Recovery(rank%ranks)
}

// Cluster returns the id of the cluster that this recovery makes.
func (r Recovery) Cluster() uint64 { return recoveryMark<<recoveryBits | uint64(r) }

// Write fills dir, which is etcd's `member` folder, for the only member of a new cluster that has the image's keys.
func (img *Image) Write(dir, name, peerURL string, recovery Recovery) (err error) {
	defer func() {
		if cause := recover(); cause != nil { // that is how etcd reports a full disk
			err = fmt.Errorf("cannot write to %s: %v", dir, cause)
		}
	}()
	if err := os.MkdirAll(filepath.Dir(filepath.Join(dir, StoreFile)), 0o700); err != nil {
		return err
	}
	id := 1 + rand.Uint64N(1<<63)
	voters := &raftpb.ConfState{Voters: []uint64{id}}
	self := &membership.Member{ID: types.ID(id)}
	self.Name, self.PeerURLs = name, []string{peerURL}
	if err := img.writeStore(filepath.Join(dir, StoreFile), self, voters, recovery); err != nil {
		return err
	}
	return writeLog(filepath.Join(dir, "wal"), &pb.Metadata{NodeID: &id, ClusterID: new(recovery.Cluster())}, voters)
}

// Both files say that entry 1 of raft's log is committed, applied and discarded. So a member that joins is sent the whole store.
const firstEntry uint64 = 1

func (img *Image) writeStore(path string, self *membership.Member, voters *raftpb.ConfState, recovery Recovery) error {
	log := zap.NewNop().WithOptions(zap.WithFatalHook(zapcore.WriteThenPanic))
	file := backend.NewDefaultBackend(log, path, backend.WithMmapSize(MaxBytes))
	members, tx := schema.NewMembershipBackend(log, file), file.BatchTx()
	members.MustCreateBackendBuckets()
	members.MustSaveMemberToBackend(self)
	tx.LockOutsideApply()
	schema.UnsafeCreateMetaBucket(tx)
	tx.UnsafePut(schema.Meta, recoveryKey, binary.BigEndian.AppendUint64(nil, recovery.Cluster()))
	schema.UnsafeUpdateConsistentIndexForce(tx, firstEntry, firstEntry)
	schema.MustUnsafeSaveConfStateToBackend(log, tx, voters)
	mvcc.UnsafeSetScheduledCompact(tx, img.Revision+revisionGap)
	mvcc.UnsafeSetFinishedCompact(tx, img.Revision+revisionGap)
	tx.Unlock()
	keys := mvcc.NewStore(log, file, &lease.FakeLessor{}, mvcc.StoreConfig{})
	for _, key := range slices.Sorted(maps.Keys(img.Values)) {
		keys.Put([]byte(key), img.Values[key], lease.NoLease)
	}
	keys.Commit()
	return errors.Join(keys.Close(), file.Close())
}

func writeLog(dir string, owner *pb.Metadata, voters *raftpb.ConfState) error {
	metadata, err := proto.Marshal(owner)
	if err != nil {
		return err
	}
	wal.SegmentSizeBytes = SegmentBytes
	log, err := wal.Create(zap.NewNop(), dir, metadata)
	if err != nil {
		return err
	}
	one := new(firstEntry)
	return errors.Join(
		log.SaveSnapshot(&walpb.Snapshot{Index: one, Term: one, ConfState: voters}),
		log.Save(&raftpb.HardState{Term: one, Commit: one}, nil),
		log.Close(),
	)
}
