package watchdog

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrNotWatchdog marks a wrong setting. Any other error from Check is the host's state, which may change.
var ErrNotWatchdog = errors.New("name one such as /dev/watchdog")

// Check refuses a device that baton could not start, or could never stop. It
// does not open the device, which would start it. An empty path passes.
func Check(path string) error {
	if path == "" {
		return nil
	}
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return fmt.Errorf("%w; %s", &fs.PathError{Op: "stat", Path: path, Err: err}, loadDriver)
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFCHR {
		return fmt.Errorf("%s is not a device; %w", path, ErrNotWatchdog)
	}
	if err := hostSysfs.check(path, numbers(stat)); err != nil {
		return err
	}
	if err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("cannot write to %s: %w; give this user access to it", path, err)
	}
	return nil
}

const loadDriver = "load a watchdog driver, for instance with `modprobe softdog`"

// ID is the same for all the names of one device, while its driver stays loaded.
type ID string

// oldName is /dev/watchdog. It is watchdog0, unless a driver outside the kernel's watchdog
// framework came first, such as ipmi_watchdog. The kernel then leaves the number 0 unused.
const oldName ID = "10:130"

func numbers(stat unix.Stat_t) ID {
	return ID(fmt.Sprintf("%d:%d", unix.Major(stat.Rdev), unix.Minor(stat.Rdev)))
}

// Identify does not open the device. A missing one goes by its path.
// Without sysfs, /dev/watchdog and /dev/watchdog0 count as two.
func Identify(path string) ID {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return ID(path)
	}
	return hostSysfs.resolve(numbers(stat))
}

// Path returns the kernel's name for the device, or "" if sysfs does not tell.
func (id ID) Path() string { return hostSysfs.path(id) }

// Running reports whether some program has started the device and not stopped it, as far as sysfs tells.
func (id ID) Running() bool { return read(hostSysfs.dir(id), "state") == "active" }

// sysfs may be silent: it may not be mounted, or the kernel may lack CONFIG_WATCHDOG_SYSFS.
type sysfs string

const hostSysfs sysfs = "/sys"

func (s sysfs) dir(id ID) string { return filepath.Join(string(s), "dev/char", string(id)) }

func (s sysfs) resolve(id ID) ID {
	if first := read(string(s), "class/watchdog/watchdog0/dev"); id == oldName && first != "" {
		return ID(first)
	}
	return id
}

func (s sysfs) path(id ID) string {
	for line := range strings.Lines(read(s.dir(id), "uevent")) {
		if name, found := strings.CutPrefix(line, "DEVNAME="); found {
			return "/dev/" + strings.TrimSpace(name)
		}
	}
	return ""
}

// check passes whatever sysfs is silent about.
func (s sysfs) check(path string, id ID) error {
	id = s.resolve(id)
	dir := s.dir(id)
	if !exists(dir) && exists(filepath.Dir(dir)) {
		return fmt.Errorf("no driver is behind %s; %s", path, loadDriver)
	}
	if id == oldName {
		dir = string(s) + "/module/ipmi_watchdog/parameters"
	} else if class, err := os.Readlink(dir + "/subsystem"); err == nil && filepath.Base(class) != "watchdog" {
		return fmt.Errorf("%s is not a watchdog; %w", path, ErrNotWatchdog)
	}
	if noWayOut := read(dir, "nowayout"); noWayOut == "1" || noWayOut == "Y" {
		return fmt.Errorf("the driver of %s has nowayout set, so the host would be reset after every demotion; load it with nowayout=0", path)
	}
	if read(dir, "action") == "none" {
		return fmt.Errorf("the driver of %s has action=none, so it would never reset the host; load it with action=reset", path)
	}
	return nil
}

func read(dir, name string) string {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	return strings.TrimSpace(string(text))
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
