package postgresql

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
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

func TestAUsersLinkIsFoundOnTheWay(t *testing.T) {
	link, uid := filepath.Join(t.TempDir(), "link"), uint32(os.Geteuid())
	must(t, os.Symlink(t.TempDir(), link))
	if got := ownedOnTheWay(filepath.Join(link, "not/yet"), uid); got != link {
		t.Errorf("got %q, want %q", got, link)
	}
	if got := ownedOnTheWay(filepath.Join(link, "not/yet"), uid+12345); got != "" {
		t.Errorf("%s is taken for another user's", got)
	}
}

func TestOnlyACheckpointAtTheFloorMeetsIt(t *testing.T) {
	c := parseControl("Database system identifier:           7\nLatest checkpoint location:           0/100\n")
	for floor, want := range map[reached]bool{{7, 0xff}: true, {7, 0x100}: true, {7, 0x101}: false, {8, 0xff}: false} {
		if c.meets(floor) != want || parseControl("").meets(floor) {
			t.Errorf("%+v is misjudged", floor)
		}
	}
}
