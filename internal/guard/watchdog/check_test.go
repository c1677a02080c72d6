package watchdog

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// fakeSysfs makes the files. A text that starts with "../" makes a link.
func fakeSysfs(t *testing.T, files map[string]string) sysfs {
	root := t.TempDir()
	for name, text := range files {
		path := filepath.Join(root, name)
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		if strings.HasPrefix(text, "../") {
			err = errors.Join(err, os.Symlink(text, path))
		} else {
			err = errors.Join(err, os.WriteFile(path, []byte(text+"\n"), 0o600))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return sysfs(root)
}

func TestCheckAsksTheDriverBehindTheDevice(t *testing.T) {
	const (
		misc, ipmi = "dev/char/10:130/subsystem", "module/ipmi_watchdog/parameters/"
		first      = "class/watchdog/watchdog0/dev"
	)
	for name, c := range map[string]struct {
		files map[string]string
		id    ID
		want  string
	}{
		"no sysfs":             {nil, oldName, ""},
		"no driver":            {map[string]string{"dev/char/1:3/subsystem": "../mem"}, oldName, "no driver"},
		"another device":       {map[string]string{"dev/char/1:3/subsystem": "../mem"}, "1:3", "not a watchdog"},
		"watchdog0":            {map[string]string{first: "248:0", "dev/char/248:0/nowayout": "0"}, oldName, ""},
		"watchdog0, nowayout":  {map[string]string{first: "248:0", "dev/char/248:0/nowayout": "1"}, oldName, "nowayout"},
		"IPMI":                 {map[string]string{misc: "../misc", ipmi + "nowayout": "N", ipmi + "action": "reset"}, oldName, ""},
		"IPMI, nowayout":       {map[string]string{misc: "../misc", ipmi + "nowayout": "Y"}, oldName, "nowayout"},
		"IPMI, no action":      {map[string]string{misc: "../misc", ipmi + "action": "none"}, oldName, "action=none"},
		"IPMI came second":     {map[string]string{first: "248:0", "dev/char/248:0/nowayout": "0", ipmi + "nowayout": "Y"}, oldName, ""},
		"IPMI, then watchdog1": {map[string]string{misc: "../misc", "dev/char/248:1/nowayout": "1"}, oldName, ""},
	} {
		t.Run(name, func(t *testing.T) {
			err := fakeSysfs(t, c.files).check("/dev/watchdog9", c.id)
			if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}

func TestOnlyAWrongKindOfFileIsAWrongSetting(t *testing.T) {
	dir := t.TempDir()
	if err := Check(dir); !errors.Is(err, ErrNotWatchdog) {
		t.Errorf("a folder: %v", err)
	}
	if err := Check(dir + "/later"); err == nil || errors.Is(err, ErrNotWatchdog) {
		t.Errorf("a missing device: %v", err)
	}
}

func TestPathComesFromSysfs(t *testing.T) {
	s := fakeSysfs(t, map[string]string{"dev/char/248:1/uevent": "MAJOR=248\nMINOR=1\nDEVNAME=watchdog1"})
	if known, unknown := s.path("248:1"), s.path("248:2"); known != "/dev/watchdog1" || unknown != "" {
		t.Errorf("got %q and %q", known, unknown)
	}
}
