// Package watchdog resets the host, through /dev/watchdog, when a service may
// be active on it without the right to be.
//
// Opening a device starts it, so it is opened only to promote, and the rest is learnt from /sys. That does
// not tell whether ipmi_watchdog runs, so another program's use of it shows only at the promotion. A device
// that would stop if baton were killed, or that rejects the timeout or rounds it up, fails the promotion.
// Batons tell each other of their use through a link in /run/baton.
//
// While any service on a shared device is demoting after its term, the device is not fed. After a failed
// demotion, no other service is promoted on it. After a crash, a baton with other settings leaves the old
// device running until the service is demoted or the new device runs.
package watchdog

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// Device is an open, and therefore running, watchdog. Any call may hang.
type Device interface {
	// SetTimeout fails unless the device then fires within timeout. It may feed the device.
	SetTimeout(timeout time.Duration) error
	Feed() error
	// Stop also closes the device.
	Stop() error
}

var (
	// ErrBusy says that another process has the device open.
	ErrBusy = errors.New("in use by another program, such as another baton or systemd with RuntimeWatchdogSec; stop that, or name another device")
	// ErrGone says that the device is not there.
	ErrGone = errors.New("not there; " + loadDriver)
)

type descriptor int

// Open starts and feeds the watchdog id, which is expected at path.
func Open(path string, id ID) (Device, error) {
	if Identify(path) != id {
		return nil, fmt.Errorf("the watchdog %s was another device, which is %w", path, ErrGone)
	}
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	switch {
	case errors.Is(err, unix.EBUSY):
		return nil, fmt.Errorf("the watchdog %s is %w", path, ErrBusy)
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return nil, fmt.Errorf("the watchdog %s is %w", path, ErrGone)
	case err != nil:
		return nil, fmt.Errorf("cannot open the watchdog %s: %w", path, err)
	}
	info, err := unix.IoctlGetWatchdogInfo(fd)
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("%s is not a watchdog: %w", path, err)
	}
	d := descriptor(fd)
	if !survivesClose(info) {
		err := fmt.Errorf("cannot use the watchdog %s: it would stop if baton were killed; use another driver, such as softdog", path)
		return nil, errors.Join(err, d.Stop())
	}
	// The kernel remembers the "V" of an earlier user that had already stopped the device, and would
	// stop it when this process is killed. Any write forgets it, even one whose feed fails.
	_, _ = unix.Write(fd, []byte{0})
	return d, nil
}

// survivesClose reports whether the driver has the magic close. ipmi_watchdog has it without saying so.
func survivesClose(info *unix.WatchdogInfo) bool {
	return info.Options&unix.WDIOF_MAGICCLOSE != 0 || unix.ByteSliceToString(info.Identity[:]) == "IPMI"
}

func (d descriptor) SetTimeout(timeout time.Duration) error {
	want := int(timeout / time.Second)
	if err := unix.IoctlSetPointerInt(int(d), unix.WDIOC_SETTIMEOUT, want); err != nil {
		return fmt.Errorf("the watchdog refuses a timeout of %v: %w; set another fence.watchdog.timeout", timeout, err)
	}
	got, err := unix.IoctlGetUint32(int(d), unix.WDIOC_GETTIMEOUT)
	if err != nil {
		return fmt.Errorf("the watchdog does not tell its timeout: %w", err)
	}
	if int(got) > want {
		return fmt.Errorf("the watchdog rounds the timeout up to %ds; set fence.watchdog.timeout to that", got)
	}
	return nil
}

func (d descriptor) Feed() error { return unix.IoctlWatchdogKeepalive(int(d)) }

// Stop is the "magic close": any other close leaves the watchdog running.
func (d descriptor) Stop() error {
	_, err := unix.Write(int(d), []byte("V"))
	return errors.Join(err, unix.Close(int(d)))
}
