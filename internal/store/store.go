package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/record"
	"baton/lease"
)

// The keys under <prefix>/<service>/.
const (
	leaderKey     = "leader"
	termKey       = "term"
	controlKey    = "control"
	dataIndexKey  = "data_index"
	heartbeatKey  = "heartbeat_key"
	membersPrefix = "members/"
	historyPrefix = "history/"
)

// HistoryLength is how many finished terms are kept. Each has a slot by its
// number, so the history is bounded without anyone having to prune it.
const HistoryLength = 100

// MaxMembers is the most nodes in a group.
const MaxMembers = 256

// Dial returns a client for the configured etcd. It does not wait for the network.
func Dial(e config.Etcd, log *slog.Logger) (*lease.Client, error) {
	client, err := lease.New(lease.Config{
		Endpoints: e.Endpoints, CA: e.TLS.CA, Cert: e.TLS.Cert, Key: e.TLS.Key,
		Username: e.Username, PasswordFile: e.PasswordFile, Logger: log,
	})
	if err == nil && len(e.Embedded.Members) > 0 {
		Admin(client).SetEmbedded()
	}
	return client, err
}

// Admin returns the calls of client that package lease does not export.
func Admin(client *lease.Client) etcdadmin.Client { return etcdadmin.Of(client) }

// Lengthened reports whether etcd granted more than was asked for, beyond rounding it up to seconds.
func Lengthened(asked, granted time.Duration) bool { return granted >= asked+time.Second }

// LengthenedWarning tells an operator what follows from a lease that was Lengthened.
func LengthenedWarning(asked, granted time.Duration) string {
	return fmt.Sprintf("etcd grants no lease shorter than %v, so baton uses that in place of lease_ttl (%v), and a failover without witnesses takes longer; set lease_ttl: %v or more, or lower etcd's --election-timeout",
		granted, asked, granted)
}

// Store is one service's records.
type Store struct {
	client  *lease.Client
	service string
	root    string
	pool    string
	writer  *Writer     // nil if its writes go alone
	refused atomic.Bool // by etcd, at its last turn with a Reader
	last    atomic.Pointer[decoded]
}

// New returns the store of a service.
func New(client *lease.Client, prefix, service string) *Store {
	return &Store{client: client, service: service, root: prefix + "/" + service + "/", pool: PoolPrefix(prefix)}
}

// Watch calls hint whenever a record may have changed, until ctx ends. The
// revision is 0 when unknown, and term is set if that is what was written. hint must not block.
func (s *Store) Watch(ctx context.Context, hint func(revision int64, term *record.Term)) {
	s.client.Watch(ctx, s.root, func(kv lease.KV) {
		var term *record.Term
		switch kv.Key {
		case "":
			kv.ModRevision = 0
		case s.root + termKey:
			term, _ = decodeTerm(kv) // a read reports what is wrong with it
		}
		hint(kv.ModRevision, term)
	})
}

// Read returns the records, linearizably.
func (s *Store) Read(ctx context.Context) (*record.Snapshot, error) {
	return s.commit(ctx, nil, nil)
}

func (s *Store) reads() []lease.Op {
	return []lease.Op{
		lease.Get(s.root + leaderKey), lease.Get(s.root + termKey), lease.Get(s.root + heartbeatKey), lease.Get(s.root + controlKey),
		lease.Get(s.root + dataIndexKey), lease.GetPrefix(s.root + membersPrefix).Limit(MaxMembers),
		lease.GetPrefix(s.root + rosterPrefix).Limit(MaxMembers + MaxAbsent),
	}
}

// commit runs a transaction that reads everything back on either branch. The
// caller judges by that, because a repeated copy of a write fails where the first succeeded.
func (s *Store) commit(ctx context.Context, conditions []lease.Cmp, writes []lease.Op) (*record.Snapshot, error) {
	reads := s.reads()
	txn := lease.Txn{If: conditions, Then: append(writes, reads...)}
	if len(conditions) > 0 {
		txn.Else = reads
	}
	response, err := s.client.Txn(ctx, txn)
	if err != nil {
		return nil, err
	}
	return s.decode(response)
}

// ErrNoLease means that a leased key could not be written because the writer has no lease yet.
var ErrNoLease = errors.New("etcd has not granted a lease yet")

// WriteTerm sends a change of the term. id is the lease for the lock, if the change takes it.
func (s *Store) WriteTerm(ctx context.Context, c *record.Change, id lease.ID) (*record.Snapshot, error) {
	conditions := []unchanged{{s.root + termKey, c.IfTermRev}}
	if c.IfLockRev != 0 {
		conditions = append(conditions, unchanged{s.root + leaderKey, c.IfLockRev})
	}
	if c.OnControl {
		conditions = append(conditions, unchanged{s.root + controlKey, c.IfControlRev})
	}
	var writes []lease.Op
	if c.Term != nil {
		writes = append(writes, lease.Put(s.root+termKey, encodeTerm(c.Term)))
	}
	if c.Control != nil {
		writes = append(writes, lease.Put(s.root+controlKey, encode(*c.Control)))
	}
	switch c.Lock {
	case record.TakeLock:
		if id == 0 {
			return nil, ErrNoLease
		}
		writes = append(writes, lease.PutLeased(s.root+leaderKey, []byte(c.Term.Holder.Node), id))
	case record.DropLock:
		writes = append(writes, lease.Delete(s.root+leaderKey))
	case record.KeepLock:
	}
	writes = append(writes, s.assignmentWrites(c)...)
	if c.Key != (record.Key{}) {
		writes = append(writes, lease.Put(s.root+heartbeatKey, encode(keyRecord{Format: record.Format, Key: c.Key[:]})))
	}
	if c.Requests != nil {
		writes = append(writes, s.putRequests(c.Requests))
	}
	if t := c.Archive; t != nil {
		slot := fmt.Sprintf("%s%s%02d", s.root, historyPrefix, t.Number%HistoryLength)
		writes = append(writes, lease.Put(slot, encodeTerm(t)))
	}
	return s.commitIf(ctx, conditions, writes)
}

// WriteMember sends a change of a member's key, which lives under the lease id.
func (s *Store) WriteMember(ctx context.Context, c record.MemberChange, id lease.ID) (*record.Snapshot, error) {
	key := s.root + membersPrefix + c.Node
	writes := []lease.Op{lease.Delete(key), lease.Delete(s.offerKey(c.Node))}
	if c.Member != nil {
		if id == 0 {
			return nil, ErrNoLease
		}
		writes = []lease.Op{lease.PutLeased(key, encode(*c.Member), id), lease.PutLeased(s.offerKey(c.Node), encode(c.Member.Offer()), id)}
	}
	return s.commitIf(ctx, []unchanged{{key, c.IfRev}}, append(writes, s.rosterWrites(c)...))
}

// encodeTerm stamps the wall clock, which the core does not have, on a copy.
func encodeTerm(t *record.Term) []byte {
	stamped, now := *t, time.Now().UTC().Truncate(time.Millisecond)
	stamped.Story.BeganAt = cmp.Or(t.Story.BeganAt, now)
	if !t.IsHeld() {
		stamped.Story.EndedAt = cmp.Or(t.Story.EndedAt, now)
	}
	return encode(stamped)
}

// stored are the types that are kept as JSON.
type stored interface {
	record.Term | record.Member | record.Control | record.Requests | record.Data | record.Offer | record.Assignment | record.Orders | record.RosterEntry | keyRecord | dataIndex
}

type keyRecord struct {
	Format int    `json:"format"`
	Key    []byte `json:"key"`
}

func encode[T stored](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err) // no value of these types can fail
	}
	return data
}
