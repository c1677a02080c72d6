package store

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"

	"baton/internal/record"
	"baton/lease"
)

const dataPrefix = "data/"

// The limits of the shared data.
const (
	MaxDataKeyBytes   = 128
	MaxDataValueBytes = 64 << 10
	MaxDataKeys       = 100     // so that one transaction can delete them all by name
	MaxDataBytes      = 1 << 20 // of all values together
)

const (
	// keptReceipts is how many changes may follow a write before its writer can no longer tell that it was made.
	keptReceipts = 32
	// maxDataScan bounds a read, which also meets the keys of any group whose etcd.prefix lies under the data's.
	maxDataScan = 4096
)

// Refusals, after which nothing has changed.
var (
	ErrNotActive = errors.New("only the active node may change the data")
	ErrDataLimit = errors.New("outside the limits of the shared data")
	ErrHeldBack  = errors.New("the data is held back")
)

// A key is safe as a file's name and as a word in a shell.
var dataKeyPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckDataKey returns why key cannot name a value, or nil.
func CheckDataKey(key string) error {
	if len(key) > MaxDataKeyBytes || !dataKeyPattern.MatchString(key) {
		return fmt.Errorf("%w: a key is 1 to %d letters, digits, dots, dashes and underscores, and starts with a letter or digit",
			ErrDataLimit, MaxDataKeyBytes)
	}
	return nil
}

// dataIndex is all of the key data_index, of which nodes read only the record.Data.
type dataIndex struct {
	record.Data
	// Receipts are the random ids of the latest changes, oldest first.
	Receipts []record.Instance `json:"receipts,omitempty"`
}

// Data is all of the shared data at one revision.
type Data struct {
	record.Data
	Values map[string][]byte

	receipts          []record.Instance
	term              *record.Term
	termRev, indexRev int64
}

// CheckVersion returns ErrHeldBack if the data is not for a reader with this app_version.
func (d *Data) CheckVersion(appVersion string) error {
	if d.HeldBack(appVersion) {
		return fmt.Errorf("%w: it was written with app_version %q, and the settings here say %q", ErrHeldBack, d.AppVersion, appVersion)
	}
	return nil
}

func (s *Store) dataReads() []lease.Op {
	return []lease.Op{lease.Get(s.root + termKey), lease.Get(s.root + dataIndexKey), lease.GetPrefix(s.root + dataPrefix).Limit(maxDataScan)}
}

// ReadData returns the shared data, linearizably.
func (s *Store) ReadData(ctx context.Context) (*Data, error) {
	response, err := s.client.Txn(ctx, lease.Txn{Then: s.dataReads()})
	if err != nil {
		return nil, err
	}
	return s.decodeData(response)
}

func (s *Store) decodeData(response lease.Response) (*Data, error) {
	d, kvs := &Data{Values: map[string][]byte{}}, response.KVs()
	if len(kvs) >= maxDataScan {
		return nil, fmt.Errorf("%w: %s holds thousands of keys that are not this service's; move them elsewhere", ErrUnreadable, s.root+dataPrefix)
	}
	for _, kv := range kvs {
		switch name := strings.TrimPrefix(kv.Key, s.root); name {
		case termKey:
			term, err := decodeTerm(kv)
			if err != nil {
				return nil, err
			}
			d.term, d.termRev = term, kv.ModRevision
		case dataIndexKey:
			index, err := decode[dataIndex](kv)
			if err != nil {
				return nil, err
			}
			d.Data, d.receipts, d.indexRev = index.Data, index.Receipts, kv.ModRevision
		default:
			if key := strings.TrimPrefix(name, dataPrefix); CheckDataKey(key) == nil {
				d.Values[key] = kv.Value
			}
		}
	}
	return d, nil
}

// DataChange puts or deletes one value.
type DataChange struct {
	Node       string // the writer's, which must hold the term
	Term       uint64 // 0 is whichever it holds when the write begins
	AppVersion string

	Key    string
	Value  []byte
	Delete bool
}

// WriteData makes a change exactly once, or not at all. It is conditional on the
// term's revision, so nothing commits after the term's end, and on the index's,
// so no second copy does. A failure other than a refusal leaves open which it was.
func (s *Store) WriteData(ctx context.Context, c DataChange) error {
	if err := CheckDataKey(c.Key); err != nil {
		return err
	}
	if len(c.Value) > MaxDataValueBytes {
		return fmt.Errorf("%w: a value holds at most %d bytes; keep large state elsewhere, and share where it is", ErrDataLimit, MaxDataValueBytes)
	}
	d, err := s.ReadData(ctx)
	if err != nil {
		return err
	}
	return s.writeData(ctx, d, c, record.Instance(rand.Uint64()))
}

// writeData starts from d, which may be out of date.
func (s *Store) writeData(ctx context.Context, d *Data, c DataChange, receipt record.Instance) error {
	for { // each round follows somebody else's write, and ctx bounds them
		if err := d.admit(c); err != nil {
			return err
		}
		if _, exists := d.Values[c.Key]; c.Delete && !exists {
			return nil
		}
		c.Term = d.term.Number
		response, err := s.client.Txn(ctx, s.dataTxn(d, c, receipt))
		if err == nil && response.Succeeded {
			return nil
		}
		tried := d.Seq + 1
		if err == nil {
			d, err = s.decodeData(response)
		}
		switch {
		case err != nil:
			return fmt.Errorf("%w; the change may still take effect, so read the key before you try again", err)
		case slices.Contains(d.receipts, receipt):
			return nil // another copy of the transaction won
		case d.Seq >= tried+keptReceipts:
			return errors.New("the data changes so fast that it is unknown whether this change was made; read the key before you try again")
		}
	}
}

func (s *Store) dataTxn(d *Data, c DataChange, receipt record.Instance) lease.Txn {
	receipts := append(slices.Clone(d.receipts), receipt)
	index := dataIndex{
		Data:     record.Data{Format: record.Format, Seq: d.Seq + 1, Term: c.Term, AppVersion: c.AppVersion},
		Receipts: receipts[max(len(receipts)-keptReceipts, 0):],
	}
	write := lease.Put(s.root+dataPrefix+c.Key, c.Value)
	if c.Delete {
		write = lease.Delete(s.root + dataPrefix + c.Key)
	}
	return lease.Txn{
		If: []lease.Cmp{
			lease.ModRevisionIs(s.root+termKey, d.termRev), lease.ModRevisionIs(s.root+dataIndexKey, d.indexRev),
		},
		Then: []lease.Op{write, lease.Put(s.root+dataIndexKey, encode(index))},
		Else: s.dataReads(),
	}
}

// admit returns why c must be refused, or nil.
func (d *Data) admit(c DataChange) error {
	switch t := d.term; {
	case t != nil && c.Term != 0 && (c.Term < t.Number || c.Term == t.Number && !t.IsHeld()):
		return fmt.Errorf("%w, and term %d is over; stop acting as the active node", ErrNotActive, c.Term)
	case !t.IsHeld():
		return fmt.Errorf("%w, and there is none; `baton status` says why", ErrNotActive)
	case c.Term > t.Number:
		return fmt.Errorf("%w, and term %d has not begun; %s holds term %d", ErrNotActive, c.Term, t.Holder.Node, t.Number)
	case c.Node != t.Holder.Node:
		return fmt.Errorf("%w, which is %s and not %s; write from there", ErrNotActive, t.Holder.Node, c.Node)
	case c.Delete:
		return nil
	}
	keys, total := 1, len(c.Value)
	for key, value := range d.Values {
		if key != c.Key {
			keys, total = keys+1, total+len(value)
		}
	}
	if keys > MaxDataKeys {
		return fmt.Errorf("%w: there may be at most %d keys; delete one first", ErrDataLimit, MaxDataKeys)
	}
	if total > MaxDataBytes {
		return fmt.Errorf("%w: the values would hold %d bytes together, and the most is %d; delete some first", ErrDataLimit, total, MaxDataBytes)
	}
	return nil
}

// dataRemoval returns what deletes the data, for a transaction that is
// conditional on the revision of a finished term, so that no key can be added.
func (s *Store) dataRemoval(ctx context.Context) ([]lease.Op, error) {
	response, err := s.client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.GetPrefix(s.root + dataPrefix).KeysOnly().Limit(maxDataScan)}})
	var writes []lease.Op
	for _, kv := range response.KVs() {
		if CheckDataKey(strings.TrimPrefix(kv.Key, s.root+dataPrefix)) == nil {
			writes = append(writes, lease.Delete(kv.Key))
		}
	}
	return writes, err
}
