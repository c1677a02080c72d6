// `baton etcd recover` leaves a new cluster's files in the data directory, and the member exchanges its own
// for them. So baton need not stop: it may be serving, or remember a later term than this copy has.

package etcdmember

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"baton/internal/sys/clock"
)

const (
	// offered appears whole, by a rename, and is laid out as a data directory. The member renames it to taken.
	offered, drafted, taken = "recovered", "recovered.draft", "recovered.taken"
)

var errRecovered = errors.New("`baton etcd recover` has made new data for this member")

func (d dataDir) has(name string) bool {
	_, err := os.Lstat(d.path(name))
	return err == nil
}

// awaitRecovered returns errRecovered once there is an offer, or nil when ctx ends.
func (d dataDir) awaitRecovered(ctx context.Context) error {
	for clock.Sleep(ctx, time.Second) {
		if d.has(offered) {
			return errRecovered
		}
	}
	return nil
}

// dropNeedlessOffer is for an offer that was made while baton was stopped. The lost members may have come back
// and served since. The new cluster would then expel them, and all that they wrote.
func (m *member) dropNeedlessOffer(ctx context.Context) error {
	d := m.dir()
	if !d.has(offered) {
		return nil
	}
	label, err := dataDir(d.path(offered)).identity()
	if err != nil {
		return err
	}
	if !haveMajority(m.survey(ctx, m.acquaintances(label), clearanceTimeout)) {
		return ctx.Err()
	}
	m.log.Warn("not starting the new cluster that `baton etcd recover` prepared: the other members have a majority again")
	if err := errors.Join(os.RemoveAll(d.path(drafted)), d.rename(offered, drafted)); err != nil {
		return err
	}
	return os.RemoveAll(d.path(drafted))
}

// haveMajority reports whether the members that answered can serve by themselves.
func haveMajority(answers []answer) bool {
	voting := map[uint64]int{}
	for _, a := range answers {
		votes := slices.ContainsFunc(a.slots, func(s slot) bool { return s.Name == a.node && !s.Learner })
		if !a.hasData() || !votes {
			continue
		}
		if voting[a.cluster]++; 2*voting[a.cluster] > a.voters() {
			return true
		}
	}
	return false
}

// adoptRecovered takes up an offer, if there is one. After a crash at any step, it goes on from there.
func (m *member) adoptRecovered() error {
	d := m.dir()
	if d.has(offered) {
		if err := errors.Join(os.RemoveAll(d.path(taken)), d.rename(offered, taken)); err != nil {
			return err
		}
	}
	if d.has(taken + "/member") {
		kept := "none"
		if d.has("member") {
			var err error
			if kept, err = d.setAside(); err != nil {
				return err
			}
		}
		if err := d.rename(taken+"/member", "member"); err != nil {
			return err
		}
		m.log.Warn("this node's etcd member starts a new cluster, as `baton etcd recover` asked", "old_data", kept)
	}
	if d.has(taken + "/" + identityFile) {
		if err := d.rename(taken+"/"+identityFile, identityFile); err != nil {
			return err
		}
	}
	return os.RemoveAll(d.path(taken))
}

// offer copies the files in. The caller may be root, and the directory baton's user's: so the copies
// are given to its owner, and no link in it is followed to the outside.
func (d dataDir) offer(files dataDir) error {
	if err := makeFor(string(d)); err != nil {
		return err
	}
	root, err := os.OpenRoot(string(d))
	if err != nil {
		return err
	}
	defer root.Close()
	owner, err := root.Stat(".")
	if err == nil {
		err = errors.Join(root.RemoveAll(drafted), root.RemoveAll(offered))
	}
	if err != nil {
		return err
	}
	source := os.DirFS(string(files))
	err = fs.WalkDir(source, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return copyIn(root, source, name, entry.IsDir(), owner)
	})
	if err == nil {
		err = syncAll(root)
	}
	if err == nil {
		err = root.Rename(drafted, offered)
	}
	if err != nil {
		return errors.Join(err, root.RemoveAll(drafted))
	}
	return syncAll(root)
}

func copyIn(root *os.Root, source fs.FS, name string, isDir bool, owner fs.FileInfo) error {
	to, flags := filepath.Join(drafted, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL
	if isDir {
		if err := root.Mkdir(to, 0o700); err != nil {
			return err
		}
		flags = os.O_RDONLY | syscall.O_DIRECTORY
	}
	out, err := root.OpenFile(to, flags, 0o600)
	if err != nil {
		return err
	}
	defer out.Close()
	if err := giveTo(out, owner); err != nil || isDir {
		return err
	}
	in, err := source.Open(name)
	if err != nil {
		return err
	}
	defer in.Close()
	_, err = io.Copy(out, in)
	return errors.Join(err, out.Sync())
}

// syncAll makes the offer's folders durable, and the directory itself.
func syncAll(root *os.Root) error {
	return fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || !entry.IsDir():
			return err
		case name != "." && name != drafted && filepath.Dir(name) == ".":
			return fs.SkipDir
		}
		dir, err := root.Open(name)
		if err != nil {
			return err
		}
		return errors.Join(dir.Sync(), dir.Close())
	})
}

func giveTo(file *os.File, owner fs.FileInfo) error {
	if ids, ok := owner.Sys().(*syscall.Stat_t); ok && os.Geteuid() == 0 {
		return file.Chown(int(ids.Uid), int(ids.Gid))
	}
	return nil
}

// makeFor makes a missing directory for the owner of the one above it.
func makeFor(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeFor(filepath.Dir(dir)); err != nil {
		return err
	}
	owner, err := os.Stat(filepath.Dir(dir))
	if err == nil {
		err = os.Mkdir(dir, 0o700)
	}
	if err != nil {
		return err
	}
	made, err := os.OpenFile(dir, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	return errors.Join(giveTo(made, owner), made.Close())
}

// inUse reports whether a member's process has the directory. It makes no file, which root would then own.
func (d dataDir) inUse() bool {
	if !d.has(ownerLock) {
		return false
	}
	file, err := d.tryLock(ownerLock)
	if err == nil {
		file.Close()
	}
	return errors.Is(err, syscall.EWOULDBLOCK)
}
