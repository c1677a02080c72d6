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
	const miscMajor, watchdogMinor = 10, 130 // /dev/watchdog, another name for the first watchdog
	dir := fmt.Sprintf("%s/dev/char/%d:%d", sysfs, major, minor)
	if major == miscMajor && minor == watchdogMinor {
		dir = sysfs + "/class/watchdog/watchdog0"
	}
	if class, err := os.Readlink(dir + "/subsystem"); err == nil && filepath.Base(class) != "watchdog" {
		return fmt.Errorf("%s is not a watchdog; name one such as /dev/watchdog", path)
	}
	if text, _ := os.ReadFile(dir + "/nowayout"); strings.TrimSpace(string(text)) == "1" {
		return fmt.Errorf("the driver of %s has nowayout set, so the host would be reset after every demotion; load it with nowayout=0", path)
	}
	return nil
}
