package hostlock

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLockLastsUntilTheGuardExits(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "run")
	lock, err := TryAcquire(dir, "db", "a")
	must(t, err)
	guard, hook := exec.Command("sleep", "300"), exec.Command("sleep", "300")
	guard.ExtraFiles = []*os.File{lock.File()}
	for _, cmd := range []*exec.Cmd{guard, hook} {
		must(t, cmd.Start())
		t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	}
	must(t, lock.Close())

	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	_, err = Acquire(ctx, dir, "db", "a")
	var held *HeldError
	if !errors.As(err, &held) || held.PID != os.Getpid() || !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}

	must(t, guard.Process.Kill())
	ctx, cancel = context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	lock, err = Acquire(ctx, dir, "db", "a")
	must(t, err)
	must(t, lock.Close())
}

func TestNamesStayApartAndInside(t *testing.T) {
	dir, long := t.TempDir(), strings.Repeat("é", 200)
	for _, pair := range [][2]string{{"a@b", "c"}, {"a", "b@c"}, {"../..", "/x\x00"}, {long, "a"}, {long, "b"}} {
		lock, err := TryAcquire(dir, pair[0], pair[1])
		must(t, err)
		defer lock.Close()
		if filepath.Dir(lock.File().Name()) != dir {
			t.Errorf("%q is outside run_dir", lock.File().Name())
		}
	}
}

func TestUnsafeDirectories(t *testing.T) {
	dir := t.TempDir()
	open, sticky, link := filepath.Join(dir, "open"), filepath.Join(dir, "sticky"), filepath.Join(dir, "link")
	must(t, errors.Join(os.Mkdir(open, 0o700), os.Chmod(open, 0o777), os.Symlink(open, link),
		os.Mkdir(sticky, 0o700), os.Chmod(sticky, 0o777|os.ModeSticky)))
	unsafe := []string{open, open + "/run", link, link + "/run", sticky}
	if theirs := t.TempDir(); os.Geteuid() == 0 && os.Chown(theirs, 1234, 1234) == nil {
		unsafe = append(unsafe, theirs, theirs+"/run")
	}
	for _, path := range unsafe {
		if err := EnsureDir(path); err == nil || !strings.Contains(err.Error(), "not safe") {
			t.Errorf("%s: got %v", path, err)
		}
	}
	must(t, EnsureDir(sticky+"/run"))

	must(t, os.Symlink(filepath.Join(dir, "other"), Path(dir, "db", "a")))
	if _, err := TryAcquire(dir, "db", "a"); err == nil {
		t.Error("followed a symlink")
	}
}
