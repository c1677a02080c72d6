package folder

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/config"
)

func TestSharedWatchdogNeedsOneRunDir(t *testing.T) {
	alias := filepath.Join(t.TempDir(), "alias")
	if err := os.Symlink(os.DevNull, alias); err != nil {
		t.Fatal(err)
	}
	file := func(name, device, runDir string) File {
		return File{Config: config.Config{File: name + ".yaml", Service: name, RunDir: runDir, Fence: config.Fence{Watchdog: config.Watchdog{Device: device}}}}
	}
	for _, c := range []struct {
		device, runDir string
		refused        bool
	}{
		{os.DevNull, "/one/", false},
		{os.DevNull, "/two", true},
		{alias, "/two", true},
		{"/dev/zero", "/two", false},
		{"", "/two", false},
	} {
		files := []File{file("first", os.DevNull, "/one"), file("second", c.device, c.runDir)}
		Refuse(files)
		if err := files[1].Err; files[0].Err != nil || (err != nil) != c.refused || c.refused && !strings.Contains(err.Error(), "first.yaml") {
			t.Errorf("%+v: got %v and %v", c, files[0].Err, err)
		}
	}
}
