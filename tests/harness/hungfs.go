package harness

import (
	"fmt"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// NeedHungFolders calls Unavailable where HangFolder cannot work.
func NeedHungFolders(t T) {
	t.Helper()
	HangFolder(t, scratchFolder(t))()
}

func scratchFolder(t T) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "baton-hung-")
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() { _ = os.Remove(dir) })
	return dir
}

// HangFolder covers dir, which it makes if need be, with a file system that
// never answers: a FUSE mount with no server, in the tests' own mount namespace.
// Whoever looks up a path in dir, or enters it, waits until release or SIGKILL.
// That includes the test, so keep the harness's own files out of dir. Files that
// are already open are not affected.
//
// After release, the calls that waited fail, and dir has its old contents again.
// The end of the test releases it too.
func HangFolder(t T, dir string) (release func()) {
	t.Helper()
	NeedNamespaces(t)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		t.Fatalf("%v", err)
	}
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		Unavailable(t, fmt.Errorf("a hung file system needs /dev/fuse: %w", err))
	}
	options := fmt.Sprintf("fd=%d,rootmode=40000,user_id=%d,group_id=%d,allow_other,default_permissions", device, os.Getuid(), os.Getgid())
	if err := unix.Mount("hung", dir, "fuse", unix.MS_NOSUID|unix.MS_NODEV, options); err != nil {
		_ = unix.Close(device)
		Unavailable(t, fmt.Errorf("cannot mount a FUSE file system: %w", err))
	}
	release = sync.OnceFunc(func() {
		// Closing the device is not enough while a child that hangs before its exec has a copy.
		// Only the real root may force.
		if unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH) != nil {
			_ = unix.Unmount(dir, unix.MNT_DETACH)
		}
		_ = unix.Close(device)
	})
	t.Cleanup(release)
	return release
}

// Hang is HangFolder for a folder of a node, such as n.Path("bin") or n.RunDir.
func (g *Group) Hang(dir string) (release func()) {
	g.t.Helper()
	g.Note("%s stops answering", dir)
	return HangFolder(g.t, dir)
}
