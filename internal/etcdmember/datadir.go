package etcdmember

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/sys/clock"
)

const (
	// format numbers the layout of a data directory: 1 is identityFile beside
	// etcd 3.7's own folder. A release must open every earlier format.
	format           = 1
	identityFile     = "baton.json"
	maxIdentityBytes = 64 << 10

	ownerLock, waiterLock = "owner.lock", "waiter.lock"
)

// identity says whose data a directory holds. The other members' addresses are
// no part of it, since a replacement may change them.
type identity struct {
	Format  int      `json:"format"`
	Node    string   `json:"node"`
	PeerURL string   `json:"peer_url"`
	Members []string `json:"members"`
}

func (s spec) identity() identity {
	id := identity{Format: format, Node: s.Node, PeerURL: s.peerURL()}
	for _, m := range s.Etcd.Embedded.Members {
		id.Members = append(id.Members, m.Node)
	}
	return id
}

type dataDir string

func (s spec) dir() dataDir { return dataDir(s.Etcd.Embedded.DataDir) }

func (d dataDir) path(name string) string { return filepath.Join(string(d), name) }

// hasData goes by etcd's log, as etcd does. In doubt it says yes, which is the side that is checked.
func (d dataDir) hasData() bool {
	entries, err := os.ReadDir(d.path("member/wal"))
	return len(entries) > 0 || err != nil && !errors.Is(err, fs.ErrNotExist)
}

func (d dataDir) verify(want identity) error {
	var have identity
	text, err := config.ReadFile(d.path(identityFile), maxIdentityBytes)
	if err == nil {
		err = json.Unmarshal(text, &have)
	}
	afresh := fmt.Sprintf("move it away and run `baton etcd replace %s`", want.Node)
	switch {
	case have.Format > format:
		return fmt.Errorf("%s has format %d, from a later release, and this one reads up to %d; upgrade baton, or %s", d, have.Format, format, afresh)
	case err != nil:
		return fmt.Errorf("%s holds etcd data, but no readable %s to say whose (%w); correct etcd.embedded.data_dir, or %s", d, identityFile, err, afresh)
	case have.Node != want.Node:
		return fmt.Errorf("%s belongs to the member %q, not to %q; correct node or etcd.embedded.data_dir, or %s", d, have.Node, want.Node, afresh)
	case !slices.Equal(have.Members, want.Members):
		return fmt.Errorf("%s belongs to a cluster of %s, not of %s; restore etcd.embedded.members as `baton etcd members` shows them, or move it away on every host to form a new cluster",
			d, strings.Join(have.Members, ", "), strings.Join(want.Members, ", "))
	case have.PeerURL != want.PeerURL:
		return fmt.Errorf("%s belongs to a member at %s, not at %s; restore the address and etcd.tls, or %s", d, have.PeerURL, want.PeerURL, afresh)
	}
	return nil
}

// label is durable before etcd writes anything, so there is never data without it.
func (d dataDir) label(id identity) error {
	file, err := os.OpenFile(d.path(identityFile), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(id), file.Sync(), file.Close()); err != nil {
		return err
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// claim makes the directory this process's. Meanwhile it holds waiterLock,
// which tells a member whose supervisor has died to make way.
func (d dataDir) claim(ctx context.Context) (*os.File, error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, fmt.Errorf("%w; create etcd.embedded.data_dir for this user, or choose another", err)
	}
	ctx, cancel := context.WithTimeout(ctx, stopTimeout+5*time.Second)
	defer cancel()
	waiter, err := d.await(ctx, waiterLock)
	if err != nil {
		return nil, err
	}
	defer waiter.Close()
	return d.await(ctx, ownerLock)
}

func (d dataDir) await(ctx context.Context, name string) (*os.File, error) {
	for {
		file, err := d.tryLock(name)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return file, err
		}
		if !clock.Sleep(ctx, 20*time.Millisecond) {
			return nil, fmt.Errorf("another %s process uses %s; end it, or if it is another service's, give this service etcd.endpoints in place of etcd.embedded", ProcessName, d)
		}
	}
}

func (d dataDir) isWanted() bool {
	file, err := d.tryLock(waiterLock)
	if err == nil {
		file.Close()
	}
	return errors.Is(err, unix.EWOULDBLOCK)
}

func (d dataDir) tryLock(name string) (*os.File, error) {
	file, err := os.OpenFile(d.path(name), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, fmt.Errorf("%w; let this user write to etcd.embedded.data_dir", err)
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		file.Close()
		return nil, fmt.Errorf("cannot lock %s: %w; put etcd.embedded.data_dir on a local file system", file.Name(), err)
	}
	return file, nil
}
