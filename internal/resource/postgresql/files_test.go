package postgresql

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"baton/internal/sys/account"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func vacantServer(t *testing.T) *server {
	s := &server{}
	s.User, s.DataDir = account.Self, filepath.Join(t.TempDir(), "data")
	return s
}

func TestACopyReplacesNoLink(t *testing.T) {
	for _, name := range []string{"", "pg_wal"} {
		s := vacantServer(t)
		link := s.inData(name)
		must(t, os.MkdirAll(filepath.Dir(link), 0o700), s.checkNoLinks(), os.Symlink(t.TempDir(), link))
		if err := s.checkNoLinks(); err == nil || !strings.HasPrefix(err.Error(), link+" is a link") {
			t.Errorf("%s: %v", link, err)
		}
	}
}

func TestOwnFilesOutliveAnInstallThatWasCutShort(t *testing.T) {
	s := vacantServer(t)
	saved := s.inHome("saved/data")
	want := func(system uint64, dir string) {
		t.Helper()
		if got := s.ownFilesAt(saved, system); got != dir {
			t.Errorf("got %q, want %q", got, dir)
		}
	}
	want(7, "")
	must(t, os.MkdirAll(s.inData("global"), 0o700), os.WriteFile(s.inData("global/pg_control"), binary.NativeEndian.AppendUint64(nil, 7), 0o600))
	want(7, s.DataDir)
	must(t, s.move(s.DataDir, saved))
	want(7, saved)
	want(8, "")
	must(t, s.write(s.inHome(rewindingFile), ""))
	want(7, s.inHome(keptDir))
}

func TestWhatOthersCanChangeIsFoundOnTheWay(t *testing.T) {
	top, self := t.TempDir(), uint32(os.Geteuid())
	in := func(name string) string { return filepath.Join(top, name) }
	for name, mode := range map[string]os.FileMode{".": 0o755, "..": 0o755, "shut": 0o755, "group": 0o775, "world": 0o757, "sticky": 0o777 | os.ModeSticky} {
		must(t, os.MkdirAll(in(name), 0o700), os.Chmod(in(name), mode))
	}
	must(t, os.Mkdir(in("sticky/mine"), 0o700), os.Mkdir(in("world/mine"), 0o700), os.Symlink("../shut", in("world/back")),
		os.Symlink("shut", in("good")), os.Symlink(in("world/back"), in("by-world")), os.Symlink("loop", in("loop")))
	for path, want := range map[string]string{
		"shut/not/yet": "", "good/new": "", "sticky/mine/new": "",
		"group/new": in("group"), "world/mine/new": in("world"), "sticky/new": in("sticky"), "by-world/new": in("world"), "loop/new": in("loop"),
	} {
		if got := openOnTheWay(in(path), self, maxLinks); got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
	_ = os.Lchown(in("good"), 12345, -1) // without root, it is not root's anyway
	if info, err := os.Lstat(in("good")); err != nil || info.Sys().(*syscall.Stat_t).Uid != 0 && openOnTheWay(in("good/new"), 54321, maxLinks) == "" {
		t.Errorf("another user's link is trusted: %v", err)
	}
}

func TestOnlyACheckpointAtTheFloorMeetsIt(t *testing.T) {
	c := parseControl("Database system identifier:           7\nLatest checkpoint location:           0/100\n")
	for floor, want := range map[reached]bool{{7, 0xff, ""}: true, {7, 0x100, ""}: true, {7, 0x101, ""}: false, {8, 0xff, ""}: false} {
		if c.meets(floor) != want || parseControl("").meets(floor) {
			t.Errorf("%+v is misjudged", floor)
		}
	}
}
