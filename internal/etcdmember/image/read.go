// Package image reads the keys out of etcd's files, and writes the files of a new member with given keys.
// It does what etcdutl does, which is not at hand where etcd is embedded.
package image

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"

	bolt "go.etcd.io/bbolt"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"google.golang.org/protobuf/proto"
)

// MaxBytes is the largest file that is read: twice an embedded member's quota.
const MaxBytes = 512 << 20

// StoreFile is where a member keeps its keys, within its folder.
const StoreFile = "snap/db"

// Image is the content of an etcd.
type Image struct {
	Revision int64
	Recovery Recovery          // that made the cluster which it is from
	Values   map[string][]byte // without the keys that had a lease
	Voters   map[string]string // peer URLs by name, of those that have started
}

// ErrChanging means that the file was written to while it was read.
var ErrChanging = errors.New("it changed while it was read")

// ReadStore reads a member's StoreFile, which may be in use.
func ReadStore(path string) (*Image, error) { return read(path, false) }

// ReadSnapshot reads a snapshot, which ends in its checksum.
func ReadSnapshot(path string) (*Image, error) { return read(path, true) }

// read works on a copy, since a running member keeps its file locked.
func read(path string, summed bool) (*Image, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe must not make it wait
	if err != nil {
		return nil, err
	}
	defer file.Close()
	before, err := file.Stat()
	switch {
	case err != nil:
		return nil, err
	case !before.Mode().IsRegular():
		return nil, errors.New("it is not a file")
	case before.Size() > MaxBytes:
		return nil, fmt.Errorf("it is larger than the limit of %d MiB", MaxBytes>>20)
	}
	size := before.Size()
	if summed {
		if err := verify(file, size); err != nil {
			return nil, err
		}
		size -= sha256.Size
	}
	dir, err := os.MkdirTemp("", "baton-etcd-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	duplicate, err := os.Create(filepath.Join(dir, "db"))
	if err != nil {
		return nil, err
	}
	_, err = io.Copy(duplicate, io.NewSectionReader(file, 0, size))
	after, statErr := file.Stat()
	if err := errors.Join(err, statErr, duplicate.Close()); err != nil {
		return nil, err
	}
	if !after.ModTime().Equal(before.ModTime()) {
		return nil, ErrChanging
	}
	return decode(duplicate.Name())
}

func verify(file io.ReaderAt, size int64) error {
	errSum := errors.New("it is not a whole snapshot of etcd: its checksum is wrong")
	hash, stated := sha256.New(), make([]byte, sha256.Size)
	if size <= sha256.Size {
		return errSum
	}
	if _, err := io.Copy(hash, io.NewSectionReader(file, 0, size-sha256.Size)); err != nil {
		return err
	}
	if _, err := file.ReadAt(stated, size-sha256.Size); err != nil {
		return err
	}
	if !bytes.Equal(hash.Sum(nil), stated) {
		return errSum
	}
	return nil
}

func decode(path string) (img *Image, err error) {
	// bbolt trusts the pages that it has mapped.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			img, err = nil, fmt.Errorf("it is damaged (%v)", cause)
		}
	}()
	db, err := bolt.Open(path, 0o600, &bolt.Options{ReadOnly: true})
	if err != nil {
		return nil, fmt.Errorf("it is damaged, or not etcd's (%w)", err)
	}
	defer db.Close()
	img = &Image{Values: map[string][]byte{}, Voters: map[string]string{}}
	return img, db.View(func(tx *bolt.Tx) error {
		keys, meta, members := tx.Bucket(schema.Key.Name()), tx.Bucket(schema.Meta.Name()), tx.Bucket(schema.Members.Name())
		if keys == nil || meta == nil || members == nil {
			return errors.New("it is not etcd's")
		}
		if compacted := meta.Get(schema.ScheduledCompactKeyName); compacted != nil {
			img.Revision = mvcc.BytesToRev(compacted).Main
		}
		if cluster := meta.Get(recoveryKey); cluster != nil {
			img.Recovery = RecoveryOf(binary.BigEndian.Uint64(cluster))
		}
		return errors.Join(keys.ForEach(img.replay), members.ForEach(img.enrol))
	})
}

// replay is given every change that etcd has kept, the oldest first.
func (img *Image) replay(revision, change []byte) error {
	var kv mvccpb.KeyValue
	if err := proto.Unmarshal(change, &kv); err != nil {
		return fmt.Errorf("it is damaged (%w)", err)
	}
	img.Revision = max(img.Revision, mvcc.BytesToRev(revision).Main)
	if mvcc.IsTombstone(revision) || kv.Lease != 0 {
		delete(img.Values, string(kv.Key))
	} else {
		img.Values[string(kv.Key)] = kv.Value
	}
	return nil
}

func (img *Image) enrol(_, text []byte) error {
	var m membership.Member
	if err := json.Unmarshal(text, &m); err != nil {
		return fmt.Errorf("it is damaged (%w)", err)
	}
	if m.Name != "" && !m.IsLearner && len(m.PeerURLs) > 0 {
		img.Voters[m.Name] = m.PeerURLs[0]
	}
	return nil
}
