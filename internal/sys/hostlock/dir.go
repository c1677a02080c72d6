package hostlock

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// EnsureDir creates run_dir if it is missing, and refuses one that another
// user could tamper with: its files decide which processes baton kills.
func EnsureDir(dir string) error {
	if dir == "" {
		return errors.New("run_dir is empty; set it to a directory such as /run/baton")
	}
	abs, err := filepath.Abs(dir)
	if err == nil {
		err = os.MkdirAll(abs, 0o700)
	}
	var target string
	if err == nil {
		target, err = filepath.EvalSymlinks(abs)
	}
	if err != nil {
		return fmt.Errorf("cannot create run_dir %s: %w; create it for this user, or set run_dir to a directory that this user can write", dir, err)
	}
	// Whoever can rename a step on the way can swap the whole directory.
	for _, path := range []string{target, abs} {
		for ; path != "/"; path = filepath.Dir(path) {
			if err := checkStep(path, path == target); err != nil {
				return fmt.Errorf("run_dir %s is not safe: %w, or choose another run_dir", dir, err)
			}
		}
	}
	return nil
}

func checkStep(path string, last bool) error {
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	stat, mode := info.Sys().(*syscall.Stat_t), info.Mode()
	if stat.Uid != 0 && int(stat.Uid) != os.Geteuid() && (last || !unmapped(stat.Uid)) {
		return fmt.Errorf("%s belongs to user %d, and baton runs as user %d; change its owner", path, stat.Uid, os.Geteuid())
	}
	writers := mode.Perm() & 0o022
	switch {
	case mode&fs.ModeSymlink != 0, !last && mode&fs.ModeSticky != 0:
		writers = 0
	case stat.Gid == 0, int(stat.Gid) == os.Getegid() && (!last || stat.Gid == stat.Uid):
		writers &^= 0o020 // root's group, or the user's own under umask 002
	}
	if writers != 0 {
		return fmt.Errorf("other users can write to %s; run `chmod go-w %s`", path, path)
	}
	return nil
}

// unmapped reports whether uid stands for an owner outside our user namespace,
// as the host's root does, who owns /tmp and /run.
func unmapped(uid uint32) bool {
	const overflowUID = 65534
	if uid != overflowUID {
		return false
	}
	idMap, err := os.ReadFile("/proc/self/uid_map")
	return err == nil && !strings.Contains(string(idMap), "4294967295")
}
