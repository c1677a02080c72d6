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
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/etcdmember/image"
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

// identity says whose data a directory holds.
type identity struct {
	Format  int    `json:"format"`
	Node    string `json:"node"`
	PeerURL string `json:"peer_url"`
	// Members are the names in the file that it last started with. The first release opens the data only with those.
	Members []string `json:"members"`
	// Peers has the peer URL, by name, of each member that its cluster has had.
	Peers    map[string]string `json:"peers,omitempty"`
	Recovery image.Recovery    `json:"recovery,omitempty"`
	// Expelled: its data was set aside, since its cluster goes on without it.
	Expelled bool `json:"expelled,omitempty"`
}

func (id identity) knows(node string) bool {
	return slices.Contains(id.Members, node) || id.Peers[node] != ""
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

func (d dataDir) identity() (id identity, err error) {
	text, err := config.ReadFile(d.path(identityFile), maxIdentityBytes)
	if err == nil {
		err = json.Unmarshal(text, &id)
	}
	return id, err
}

// verify leaves the list of members alone, since a cluster may grow and shrink. See judgeStrangers.
func (d dataDir) verify(want identity) error {
	have, err := d.identity()
	afresh := fmt.Sprintf("move it away and run `baton etcd replace %s`", want.Node)
	switch {
	case have.Format > format:
		return fmt.Errorf("%s has format %d, from a later release, and this one reads up to %d; upgrade baton, or %s", d, have.Format, format, afresh)
	case err != nil:
		return fmt.Errorf("%s holds etcd data, but no readable %s to say whose (%w); correct etcd.embedded.data_dir, or %s", d, identityFile, err, afresh)
	case have.Node != want.Node:
		return fmt.Errorf("%s belongs to the member %q, not to %q; correct node or etcd.embedded.data_dir, or %s", d, have.Node, want.Node, afresh)
	case have.PeerURL != want.PeerURL:
		return fmt.Errorf("%s belongs to a member at %s, not at %s; restore the address and etcd.tls, or %s", d, have.PeerURL, want.PeerURL, afresh)
	}
	return nil
}

// label is durable before etcd writes anything, so there is never data without it.
func (d dataDir) label(id identity) error {
	draft := d.path(identityFile + ".new")
	file, err := os.OpenFile(draft, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(id), file.Sync(), file.Close()); err != nil {
		return err
	}
	return d.rename(identityFile+".new", identityFile)
}

// rename is durable when it returns.
func (d dataDir) rename(from, to string) error {
	if err := os.Rename(d.path(from), d.path(to)); err != nil {
		return err
	}
	dir, err := os.Open(string(d))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// setAside takes etcd's folder out of use, if there is one, and returns where it is kept.
func (d dataDir) setAside() (string, error) {
	name := "member.old-" + time.Now().UTC().Format("20060102-150405.000")
	if err := d.rename("member", name); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	return d.path(name), nil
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
