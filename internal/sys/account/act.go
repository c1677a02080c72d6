package account

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"baton/internal/sys/proc"
)

// unchanged is the id that system calls take for "leave it as it is".
const unchanged = ^uint32(0)

// capabilities are one thread's, in the kernel's two halves.
type capabilities [2]unix.CapUserData

func ownCapabilities() (c capabilities, err error) {
	return c, os.NewSyscallError("capget", unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &c[0]))
}

func (c capabilities) apply() error {
	return os.NewSyscallError("capset", unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &c[0]))
}

// checkPrivileges asks for CAP_KILL too: a command that cannot be killed could outlast the node's term.
func (a *Account) checkPrivileges() error {
	if !a.isOther() {
		return nil
	}
	have, err := ownCapabilities()
	if err != nil {
		return err
	}
	var missing []string
	for _, need := range []struct {
		bit  int
		name string
	}{{unix.CAP_SETUID, "CAP_SETUID"}, {unix.CAP_SETGID, "CAP_SETGID"}, {unix.CAP_KILL, "CAP_KILL"}} {
		if have[0].Effective&(1<<need.bit) == 0 {
			missing = append(missing, need.name)
		}
	}
	if missing == nil {
		return nil
	}
	return fmt.Errorf("to act as user %s, baton needs %s; run it as root, or add them to AmbientCapabilities= and CapabilityBoundingSet= with `systemctl edit baton`",
		a.Name, strings.Join(missing, " "))
}

// Spawn is proc.Spawn as the user, and with none of this process's capabilities. attr.Sys must be set.
func (a *Account) Spawn(argv []string, path string, attr *os.ProcAttr) (*os.Process, error) {
	if a == nil {
		return proc.Spawn(argv, path, attr)
	}
	if a.isOther() {
		attr.Sys.Credential = &syscall.Credential{Uid: a.UID, Gid: a.GID, Groups: a.Groups}
	}
	// Ambient capabilities outlast a change between two ordinary users, and Go cannot drop
	// them in the child. So the thread that forks does without them for the moment.
	runtime.LockOSThread()
	restore, err := dropInheritable()
	defer unlockAfter(restore)
	if err != nil {
		return nil, err
	}
	child, err := proc.Spawn(argv, path, attr)
	if err != nil {
		return nil, fmt.Errorf("as user %s: %w", a.Name, err)
	}
	return child, nil
}

// unlockAfter leaves a thread that cannot be restored locked, so that it ends with its goroutine.
func unlockAfter(restore func() error) {
	if restore() == nil {
		runtime.UnlockOSThread()
	}
}

func nothing() error { return nil }

// dropInheritable empties the thread's inheritable set, and with it the ambient one.
func dropInheritable() (restore func() error, err error) {
	old, err := ownCapabilities()
	if err != nil || old[0].Inheritable|old[1].Inheritable == 0 {
		return nothing, err
	}
	var ambient []uintptr
	for bit := range uintptr(64) {
		if set, _ := unix.PrctlRetInt(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_IS_SET, bit, 0, 0); set == 1 {
			ambient = append(ambient, bit)
		}
	}
	bare := old
	bare[0].Inheritable, bare[1].Inheritable = 0, 0
	return func() error {
		err := old.apply()
		for _, bit := range ambient {
			err = errors.Join(err, unix.Prctl(unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_RAISE, bit, 0, 0))
		}
		return err
	}, bare.apply()
}

// WithFiles runs f with the user's access to files in place of this process's. f must start no process.
func (a *Account) WithFiles(f func() error) error {
	if !a.isOther() {
		return f()
	}
	runtime.LockOSThread()
	restore, err := a.assume()
	defer unlockAfter(restore)
	if err != nil {
		return fmt.Errorf("cannot act as user %s: %w", a.Name, err)
	}
	return f()
}

// assume changes the calling thread alone, which these calls of package unix do and package syscall's do not.
func (a *Account) assume() (restore func() error, err error) {
	old, err := ownCapabilities()
	if err != nil {
		return nothing, err
	}
	oldGroups, err := unix.Getgroups()
	if err != nil {
		return nothing, err
	}
	var groups []int
	for _, group := range a.Groups {
		groups = append(groups, int(group))
	}
	if err := unix.Setgroups(groups); err != nil {
		return nothing, os.NewSyscallError("setgroups", err)
	}
	restore = func() error {
		return errors.Join(old.apply(), unix.Setfsuid(os.Geteuid()), unix.Setfsgid(os.Getegid()), unix.Setgroups(oldGroups), old.apply())
	}
	if err := errors.Join(unix.Setfsgid(int(a.GID)), unix.Setfsuid(int(a.UID))); err != nil || a.UID == 0 {
		return restore, err
	}
	bare := old
	bare[0].Effective, bare[1].Effective = 0, 0
	return restore, bare.apply()
}

// AsPeer runs f as the user in the eyes of whoever accepts a Unix socket that f connects. f must start no process.
func (a *Account) AsPeer(f func() error) error {
	if !a.isOther() {
		return f()
	}
	runtime.LockOSThread()
	old, err := ownCapabilities()
	own := uint32(os.Geteuid())
	defer unlockAfter(func() error { return errors.Join(setThreadUser(own), old.apply()) })
	if err = cmp.Or(err, setThreadUser(a.UID)); err != nil {
		return fmt.Errorf("cannot act as user %s: %w", a.Name, err)
	}
	return f()
}

// setThreadUser changes the effective user of the calling thread alone.
func setThreadUser(uid uint32) error {
	if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, uintptr(unchanged), uintptr(uid), uintptr(unchanged)); errno != 0 {
		return os.NewSyscallError("setresuid", errno)
	}
	return nil
}
