package postgresql

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/account"
	"baton/internal/sys/clock"
)

// Files in the data directory.
const (
	standbySignal = "standby.signal"
	promoteSignal = "promote"
	mainConf      = "postgresql.conf"
	autoConf      = "postgresql.auto.conf"
	hbaConf       = "pg_hba.conf"
	defaultsConf  = "baton-defaults.conf"
	groupConf     = "baton-group.conf"
	backupConf    = "baton-backup.conf"
)

// Files in the node's own folder. It lies beside the data directory, so that neither a copy nor a rewind brings in another node's.
const (
	nodeConf     = "node.conf"
	syncConf     = "sync.conf"
	upstreamConf = "upstream.conf"
	passFile     = "pgpass"
	serverLog    = "postgresql.log"
	// adoptedFile holds the system identifier of the database that is the group's.
	adoptedFile   = "system"
	rewindingFile = "rewinding"
	slotsFile     = "slots"
	incomingDir   = "incoming"
	savedDir      = "saved"
)

// maxFileBytes bounds each file that the driver reads whole.
const maxFileBytes = 16 << 20

// Home returns the folder that holds the driver's files for a data directory, the server's log among them.
func Home(dataDir string) string { return dataDir + ".baton" }

func (s *server) inData(name string) string { return filepath.Join(s.DataDir, name) }
func (s *server) inHome(name string) string { return filepath.Join(Home(s.DataDir), name) }

func (s *server) owner() (*account.Account, error) {
	if user := s.account.Load(); user != nil {
		return user, nil
	}
	user, err := account.Find(s.User)
	if err == nil {
		s.account.Store(user)
	}
	return user, err
}

// asOwner runs f with the database user's access to files. So root cannot be led astray by a link that that user has made.
func (s *server) asOwner(f func() error) error {
	user, err := s.owner()
	if err != nil {
		return err
	}
	return user.WithFiles(f)
}

func writable(dir string) error {
	return unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK, unix.AT_EACCESS)
}

func (s *server) exists(path string) bool {
	return s.asOwner(func() error { _, err := os.Lstat(path); return err }) == nil
}

func (s *server) read(path string) (text string, err error) {
	err = s.asOwner(func() error {
		data, err := config.ReadFile(path, maxFileBytes)
		text = string(data)
		return err
	})
	if err != nil {
		return "", fmt.Errorf("cannot read %s: %w", path, err)
	}
	return text, nil
}

// put replaces a file durably, unless it has that text already.
func (s *server) put(path, text string) (changed bool, err error) {
	if old, err := s.read(path); err == nil && old == text {
		return false, nil
	}
	return true, s.asOwner(func() error { return replaceFile(path, strings.NewReader(text)) })
}

func (s *server) write(path, text string) error {
	_, err := s.put(path, text)
	return err
}

// edit rewrites one of the user's files.
func (s *server) edit(path string, change func(string) string) (changed bool, err error) {
	old, err := s.read(path)
	if err != nil || change(old) == old {
		return false, err
	}
	return s.put(path, change(old))
}

func (s *server) remove(path string) error {
	return s.asOwner(func() error {
		if err := os.Remove(path); err != nil {
			return unlessMissing(err)
		}
		return syncDir(filepath.Dir(path))
	})
}

func unlessMissing(err error) error {
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

// replaceFile keeps a link, and the file's mode.
func replaceFile(path string, content io.Reader) error {
	mode := os.FileMode(0o600)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	// PostgreSQL's tools pass over a file with this prefix, which may be gone before they have read it.
	f, err := os.CreateTemp(filepath.Dir(path), "pgsql_tmp.baton")
	if err != nil {
		return err
	}
	_, err = io.Copy(f, content)
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return syncDir(filepath.Dir(path))
}

func copyFile(to, from string) error {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer f.Close()
	return replaceFile(to, f)
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

// makeFolders makes the node's own folder, and the socket's. Root first makes what the user may not.
func (s *server) makeFolders() error {
	user, err := s.owner()
	if err != nil {
		return err
	}
	for dir, mode := range map[string]os.FileMode{filepath.Dir(s.DataDir): 0o700, s.SocketDir: 0o755} {
		if s.asOwner(func() error { return os.MkdirAll(dir, mode) }) == nil {
			continue
		}
		if open := openOnTheWay(dir, uint32(os.Geteuid()), maxLinks); open != "" {
			return fmt.Errorf("make %s, and give it to %s: baton does not, since another user can change %s and could lead it elsewhere", dir, s.User, open)
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(dir), 0o755), os.Mkdir(dir, mode)); err != nil {
			return fmt.Errorf("make %s, and give it to %s: %w", dir, s.User, err)
		}
		if err := os.Lchown(dir, int(user.UID), int(user.GID)); err != nil {
			return err
		}
	}
	if err := s.asOwner(func() error { return os.MkdirAll(Home(s.DataDir), 0o700) }); err != nil {
		return errors.Join(s.checkParent(), err)
	}
	return nil
}

// maxLinks is the kernel's limit too.
const maxLinks = 40

// openOnTheWay returns a folder or link on the way to path that somebody other than root and self can change, or "".
func openOnTheWay(path string, self uint32, links int) string {
	at, names := "/", strings.Split(path, "/")
	for i, name := range names {
		next := filepath.Join(at, name) // at has no link in it, so ".." means what it seems to
		var folder, entry unix.Stat_t
		err := errors.Join(unix.Lstat(at, &folder), unix.Lstat(next, &entry))
		// In a sticky folder, others can add a name, but replace none.
		guarded := folder.Mode&0o022 == 0 || folder.Mode&unix.S_ISVTX != 0 && err == nil
		switch {
		case !guarded:
			return at
		case err != nil:
			return "" // the rest is made here
		case entry.Uid != 0 && entry.Uid != self:
			return next
		case entry.Mode&unix.S_IFMT != unix.S_IFLNK:
			at = next
			continue
		}
		target, err := os.Readlink(next)
		if err != nil || links == 0 {
			return next
		}
		if !filepath.IsAbs(target) {
			target = at + "/" + target
		}
		return openOnTheWay(target+"/"+strings.Join(names[i+1:], "/"), self, links-1)
	}
	return ""
}

// lock keeps the guard and the duty from changing the server at the same time.
func (s *server) lock(ctx context.Context, patience time.Duration) (unlock func(), err error) {
	var f *os.File
	err = s.asOwner(func() (err error) {
		f, err = os.OpenFile(s.inHome("lock"), os.O_CREATE|os.O_RDWR, 0o600)
		return err
	})
	if err != nil {
		return nil, err
	}
	// A child that is between fork and exec shares the lock, so closing alone may not free it.
	unlock = func() { _, _ = unix.Flock(int(f.Fd()), unix.LOCK_UN), f.Close() }
	if !await(ctx, patience, func() bool { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil }) {
		unlock()
		return nil, errors.New("baton is still working on the data directory")
	}
	return unlock, nil
}

// await asks often at first, since most of what the driver waits for takes milliseconds.
func await(ctx context.Context, limit time.Duration, holds func() bool) bool {
	for began := time.Now(); !holds(); {
		waited := time.Since(began)
		if waited >= limit || !clock.Sleep(ctx, pause(waited)) {
			return false
		}
	}
	return true
}

func pause(waited time.Duration) time.Duration {
	return min(max(waited/16, 2*time.Millisecond), 100*time.Millisecond)
}

// version is the database's major version, or 0 if there is none.
func (s *server) version() int {
	text, _ := s.read(s.inData("PG_VERSION"))
	major, _, _ := strings.Cut(strings.TrimSpace(text), ".")
	version, _ := strconv.Atoi(major)
	return version
}

// system is the database's identifier, which all its copies share, or 0. It comes first in the control file.
func (s *server) system() uint64 { return s.systemIn(s.DataDir) }

func (s *server) systemIn(dir string) uint64 {
	control, _ := s.read(filepath.Join(dir, "global/pg_control"))
	if len(control) < 8 {
		return 0
	}
	return binary.NativeEndian.Uint64([]byte(control[:8]))
}

// isAdopted reports whether the data directory holds the group's database. The driver touches no other.
func (s *server) isAdopted() bool {
	text, err := s.read(s.inHome(adoptedFile))
	if err != nil {
		return s.isOfScripts()
	}
	system := s.system()
	return system != 0 && strings.TrimSpace(text) == strconv.FormatUint(system, 10)
}

func (s *server) adopt() error {
	return s.write(s.inHome(adoptedFile), strconv.FormatUint(s.system(), 10)+"\n")
}

func (s *server) notAdopted() error {
	return fmt.Errorf("%s holds a database that is not known to be the group's; make it that with `baton postgresql init`, or move it away to get a copy", s.DataDir)
}

// usable says why the server must not be started.
func (s *server) usable() error {
	switch {
	case s.exists(s.inHome(rewindingFile)):
		return errors.New("the database is being rewound, or that was cut short")
	case s.version() == 0:
		return fmt.Errorf("%s holds no database yet; it is copied from the active node, or made on one node by `baton postgresql init`", s.DataDir)
	case !s.isAdopted():
		return s.notAdopted()
	case s.exists(s.inData(putBackFile)):
		return s.markedPutBack()
	}
	return nil
}

// keepReadOnly has the server come up as a standby from its next start.
func (s *server) keepReadOnly() error {
	if s.exists(s.inData(standbySignal)) {
		return nil
	}
	return s.write(s.inData(standbySignal), "")
}

// newestHistory returns the newest timeline that the database knows of, and its history file. The first has none.
func (s *server) newestHistory() (timeline uint32, path string, err error) {
	var entries []os.DirEntry
	err = s.asOwner(func() (err error) {
		entries, err = os.ReadDir(s.inData("pg_wal"))
		return err
	})
	timeline = 1
	for _, e := range entries {
		digits, isHistory := strings.CutSuffix(e.Name(), ".history")
		if n, err := strconv.ParseUint(digits, 16, 32); isHistory && err == nil && uint32(n) > timeline {
			timeline, path = uint32(n), s.inData("pg_wal/"+e.Name())
		}
	}
	return timeline, path, err
}

func (s *server) history() (rules.History, error) {
	timeline, path, err := s.newestHistory()
	if err != nil || path == "" {
		return rules.History{Timeline: timeline}, err
	}
	text, err := s.read(path)
	if err != nil {
		return rules.History{}, err
	}
	return rules.ParseHistory(timeline, text)
}
