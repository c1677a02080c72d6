package store

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"baton/internal/record"
	"baton/lease"
)

// MaxRecordBytes is the largest record that is read.
const MaxRecordBytes = 256 << 10

// ErrUnreadable means that a record is damaged, or from a later release. Acting
// on a guess at it could make two holders, so nothing is decided until it is mended.
var ErrUnreadable = errors.New("cannot read a record in etcd")

// decoded is a snapshot with the digest of the keys that it was made from.
type decoded struct {
	digest   [sha256.Size]byte
	snapshot *record.Snapshot
}

// decode spares the parsing when the records are as they last were, as in nearly every read.
func (s *Store) decode(response lease.Response) (*record.Snapshot, error) {
	digest := digestOf(response)
	if last := s.last.Load(); last != nil && last.digest == digest {
		snapshot := *last.snapshot
		snapshot.Revision, snapshot.RaftTerm = response.Revision, response.RaftTerm
		return &snapshot, nil
	}
	snapshot, err := s.parse(response)
	if err == nil {
		s.last.Store(&decoded{digest, snapshot})
	}
	return snapshot, err
}

// digestOf takes in the values too, since revisions repeat after etcd is wiped or restored.
func digestOf(response lease.Response) (digest [sha256.Size]byte) {
	hash := sha256.New()
	var head []byte
	for _, result := range response.Results {
		for _, kv := range result.KVs {
			head = head[:0]
			for _, number := range [...]int64{kv.ModRevision, int64(kv.Lease), int64(len(kv.Key)), int64(len(kv.Value))} {
				head = binary.AppendVarint(head, number)
			}
			head = append(head, kv.Key...)
			hash.Write(head)
			hash.Write(kv.Value)
		}
	}
	hash.Sum(digest[:0])
	return digest
}

func (s *Store) parse(response lease.Response) (*record.Snapshot, error) {
	snapshot := &record.Snapshot{Revision: response.Revision, RaftTerm: response.RaftTerm}
	for _, kv := range response.KVs() {
		var err error
		switch name := strings.TrimPrefix(kv.Key, s.root); name {
		case leaderKey:
			snapshot.Lock = record.Lock{Node: string(kv.Value), Rev: kv.ModRevision, Leased: kv.Lease != 0}
		case termKey:
			snapshot.Term, err = decodeTerm(kv)
			snapshot.TermRev = kv.ModRevision
		case controlKey:
			snapshot.Control, err = decode[record.Control](kv)
			snapshot.ControlRev = kv.ModRevision
		case dataIndexKey:
			snapshot.Data, err = decode[record.Data](kv)
			snapshot.DataRev = kv.ModRevision
		case heartbeatKey:
			// A damaged key counts as none, and the holder writes another.
			if k, err := decode[keyRecord](kv); err == nil && len(k.Key) == len(snapshot.Key) {
				snapshot.Key = record.Key(k.Key)
			}
		default:
			if strings.HasPrefix(name, rosterPrefix) {
				noteRoster(snapshot, name, kv)
				continue
			}
			// One unreadable member must not stop the others. It shows as a node that is never fit.
			m, err := decode[record.Member](kv)
			if err != nil {
				m = record.Member{Active: record.Unfit, Standby: record.Unfit, HealthDetail: err.Error()}
			}
			m.Node, m.Rev = strings.TrimPrefix(name, membersPrefix), kv.ModRevision
			snapshot.Members = append(snapshot.Members, m)
		}
		if err != nil {
			return nil, err
		}
	}
	return snapshot, nil
}

func decodeTerm(kv lease.KV) (*record.Term, error) {
	t, err := decode[record.Term](kv)
	if err != nil {
		return nil, err
	}
	known := t.State == record.Held || t.State == record.Released || t.State == record.Ended
	timed := t.Timings.FailoverTimeout >= time.Millisecond && t.Timings.LeaseTTL >= t.Timings.FailoverTimeout
	if !known || !timed || t.Number == 0 || t.Holder.Node == "" {
		return nil, damaged(kv, "its state, number, holder or timings are missing")
	}
	return &t, nil
}

// ownFormat is how the records that this release writes begin. They need not be parsed once more for their format.
var ownFormat = fmt.Appendf(nil, `{"format":%d,`, record.Format)

func decode[T stored](kv lease.KV) (T, error) {
	var v T
	var header struct {
		Format int `json:"format"`
	}
	if len(kv.Value) > MaxRecordBytes {
		return v, damaged(kv, fmt.Sprintf("it is larger than %d bytes", MaxRecordBytes))
	}
	if bytes.HasPrefix(kv.Value, ownFormat) && json.Unmarshal(kv.Value, &v) == nil {
		return v, nil
	}
	if err := json.Unmarshal(kv.Value, &header); err != nil || header.Format < 1 {
		return v, damaged(kv, "it is not a record of baton's")
	}
	if header.Format > record.Format {
		return v, fmt.Errorf("%w: %s has format %d, and this baton reads up to %d; upgrade baton on this host",
			ErrUnreadable, kv.Key, header.Format, record.Format)
	}
	if err := json.Unmarshal(kv.Value, &v); err != nil {
		return v, damaged(kv, err.Error())
	}
	return v, nil
}

func damaged(kv lease.KV, why string) error {
	return fmt.Errorf("%w: %s is damaged (%s); remove it with `etcdctl del %s`, and running nodes write it again",
		ErrUnreadable, kv.Key, why, kv.Key)
}
