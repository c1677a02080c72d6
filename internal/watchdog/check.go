package watchdog

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// Check refuses a device that baton could not start, or could never stop. It
// does not open the device, which would start it. An empty path passes.
func Check(path string) error {
	if path == "" {
		return nil
	}
	var stat unix.Stat_t
	if err := unix.Stat(path, &stat); err != nil {
		return fmt.Errorf("%w; load a watchdog driver, for instance with `modprobe softdog`", &fs.PathError{Op: "stat", Path: path, Err: err})
	}
	if stat.Mode&unix.S_IFMT != unix.S_IFCHR {
		return fmt.Errorf("%s is not a device; name one such as /dev/watchdog", path)
	}
	if err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("cannot write to %s: %w; give this user access to it", path, err)
	}
	return checkDriver("/sys", path, unix.Major(stat.Rdev), unix.Minor(stat.Rdev))
}

// checkDriver passes whatever sysfs is silent about: it may not be mounted, or the kernel may lack CONFIG_WATCHDOG_SYSFS.
func checkDriver(sysfs, path string, major, minor uint32) error {
	dir := sysfsDir(sysfs, major, minor)
	if class, err := os.Readlink(dir + "/subsystem"); err == nil && filepath.Base(class) != "watchdog" {
		return fmt.Errorf("%s is not a watchdog; name one such as /dev/watchdog", path)
	}
	if text, _ := os.ReadFile(dir + "/nowayout"); strings.TrimSpace(string(text)) == "1" {
		return fmt.Errorf("the driver of %s has nowayout set, so the host would be reset after every demotion; load it with nowayout=0", path)
	}
	return nil
}

func sysfsDir(sysfs string, major, minor uint32) string {
	const miscMajor, watchdogMinor = 10, 130 // /dev/watchdog, another name for the first watchdog
	if major == miscMajor && minor == watchdogMinor {
		return sysfs + "/class/watchdog/watchdog0"
	}
	return fmt.Sprintf("%s/dev/char/%d:%d", sysfs, major, minor)
}

// ID is the same for all the names of one device, until the next boot.
type ID string

// Identify does not open the device. Without sysfs, /dev/watchdog and /dev/watchdog0 count as two.
func Identify(path string) ID {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return ID(path)
	}
	major, minor := unix.Major(stat.Rdev), unix.Minor(stat.Rdev)
	if text, err := os.ReadFile(sysfsDir("/sys", major, minor) + "/dev"); err == nil {
		return ID(strings.TrimSpace(string(text)))
	}
	return ID(fmt.Sprintf("%d:%d", major, minor))
}
