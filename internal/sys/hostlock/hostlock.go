// Package hostlock keeps two instances of one node from running on a host at
// once. The lock is a flock, so the kernel frees it when the last process that
// shares it, supervisor or guard, has gone.
package hostlock

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/clock"
)

// HeldError says that another instance has the lock.
type HeldError struct {
	Path string
	// PID took the lock, as numbered in its own PID namespace; 0 if unknown.
	PID int
}

func (e *HeldError) Error() string {
	who := "another baton"
	if e.PID > 0 {
		who += fmt.Sprintf(" (pid %d, or its guard)", e.PID)
	}
	return fmt.Sprintf("%s already runs this service and node on this host, and holds %s; stop it, or give this one another node name", who, e.Path)
}

// Lock is a held host lock. Keep it referenced: a collected file is closed.
type Lock struct{ file *os.File }

// Path returns the lock file's name. Add a suffix to name the node's other
// files in run_dir.
func Path(runDir, service, node string) string {
	// Escaping keeps names inside runDir, and different pairs apart.
	name := url.QueryEscape(service) + "@" + url.QueryEscape(node)
	if len(name) > 200 {
		name = fmt.Sprintf("%.160s@%.16x", name, sha256.Sum256([]byte(name)))
	}
	return filepath.Join(runDir, name+".lock")
}

// Names undoes Path. It fails for names so long that Path has shortened them.
func Names(path string) (service, node string, ok bool) {
	service, node, _ = strings.Cut(strings.TrimSuffix(filepath.Base(path), ".lock"), "@")
	service, serviceErr := url.QueryUnescape(service)
	node, nodeErr := url.QueryUnescape(node)
	return service, node, serviceErr == nil && nodeErr == nil && Path(filepath.Dir(path), service, node) == path
}

// IsHeld reports whether some process has the lock. It makes no file.
func IsHeld(runDir, service, node string) bool {
	file, err := os.Open(Path(runDir, service, node))
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// TryAcquire takes the lock, creating runDir if need be, or returns a *HeldError.
func TryAcquire(runDir, service, node string) (*Lock, error) {
	if err := EnsureDir(runDir); err != nil {
		return nil, err
	}
	path := Path(runDir, service, node)
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if errors.Is(err, unix.EROFS) {
		// A service that was left active must still be demoted.
		if old, oldErr := os.OpenFile(path, os.O_RDONLY|unix.O_NOFOLLOW, 0); oldErr == nil {
			file, err = old, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the host lock: %w; set run_dir to a directory that this user can write", err)
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		defer file.Close()
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("cannot lock %s: %w; set run_dir to a directory on a local file system", path, err)
		}
		text := make([]byte, 32)
		n, _ := file.ReadAt(text, 0)
		pid, _ := strconv.Atoi(strings.TrimSpace(string(text[:n])))
		return nil, &HeldError{Path: path, PID: pid}
	}
	// The pid only serves that message, so a full disk must not cost the lock.
	_ = file.Truncate(0)
	_, _ = file.WriteAt([]byte(strconv.Itoa(os.Getpid())+"\n"), 0)
	return &Lock{file}, nil
}

// Acquire waits for the lock. If ctx ends first, the error wraps both a
// *HeldError and the context's error.
func Acquire(ctx context.Context, runDir, service, node string) (*Lock, error) {
	// A blocking flock cannot be cancelled, hence the polling.
	for pause := 2 * time.Millisecond; ; pause = min(2*pause, 100*time.Millisecond) {
		lock, err := TryAcquire(runDir, service, node)
		if _, held := errors.AsType[*HeldError](err); !held {
			return lock, err
		}
		if !clock.Sleep(ctx, pause) {
			return nil, fmt.Errorf("%w (gave up waiting: %w)", err, ctx.Err())
		}
	}
}

// Renew takes the lock again if its file was deleted or replaced, and reports whether it did.
// File then stands for the new one, and whoever shared the old one needs it again.
func (l *Lock) Renew(runDir, service, node string) (renewed bool, err error) {
	held, err := l.file.Stat()
	if named, nameErr := os.Lstat(Path(runDir, service, node)); err == nil && nameErr == nil && os.SameFile(held, named) {
		return false, nil
	}
	if errors.Is(err, os.ErrClosed) {
		return false, err
	}
	next, err := TryAcquire(runDir, service, node)
	if err != nil {
		return false, err
	}
	defer next.Close()
	raw, err := l.file.SyscallConn()
	if err != nil {
		return false, err
	}
	var moving error
	err = raw.Control(func(fd uintptr) { moving = unix.Dup3(int(next.file.Fd()), int(fd), unix.O_CLOEXEC) })
	err = errors.Join(err, moving)
	return err == nil, err
}

// File is for exec.Cmd.ExtraFiles: a child that inherits it shares the lock.
func (l *Lock) File() *os.File { return l.file }

// Close gives up this process's share. It does not unlock, which would take
// the lock from the guard too, nor delete the file, which would let two
// instances lock different files of one name.
func (l *Lock) Close() error { return l.file.Close() }
