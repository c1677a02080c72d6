// Package watchdog resets the host, through /dev/watchdog, when a service may
// be active on it without the right to be.
package watchdog

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"
)

// device is an open, and therefore running, watchdog.
type device struct{ fd int }

// open starts the watchdog. Other nodes take the recorded timeout as proof, so
// a device that cannot keep to it is stopped again and refused.
func open(path string, timeout time.Duration) (*device, error) {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if errors.Is(err, unix.EBUSY) {
		return nil, fmt.Errorf("the watchdog %s is in use by another program, such as systemd with RuntimeWatchdogSec; stop that, or name another device", path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open the watchdog %s: %w", path, err)
	}
	info, err := unix.IoctlGetWatchdogInfo(fd)
	if err != nil {
		unix.Close(fd)
		return nil, fmt.Errorf("%s is not a watchdog: %w", path, err)
	}
	d := &device{fd}
	if info.Options&unix.WDIOF_MAGICCLOSE == 0 {
		err = errors.New("it would stop if baton were killed; use another driver, such as softdog")
	} else {
		err = d.setTimeout(timeout)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("cannot use the watchdog %s: %w", path, err), d.disarm())
	}
	return d, nil
}

func (d *device) setTimeout(timeout time.Duration) error {
	want := int(timeout / time.Second)
	if err := unix.IoctlSetPointerInt(d.fd, unix.WDIOC_SETTIMEOUT, want); err != nil {
		return fmt.Errorf("it refuses a timeout of %v: %w", timeout, err)
	}
	got, err := unix.IoctlGetUint32(d.fd, unix.WDIOC_GETTIMEOUT)
	if err == nil && int(got) > want {
		return fmt.Errorf("it rounds the timeout up to %ds; set fence.watchdog.timeout to that", got)
	}
	return err
}

func (d *device) feed() error { return unix.IoctlWatchdogKeepalive(d.fd) }

// disarm is the "magic close": any other close leaves the watchdog running.
func (d *device) disarm() error {
	_, err := unix.Write(d.fd, []byte("V"))
	return errors.Join(err, unix.Close(d.fd))
}
