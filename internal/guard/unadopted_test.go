package guard

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOnlyAServiceLeftUnderTheWatchdogIsAUnadopted(t *testing.T) {
	const device = "248:0"
	for name, c := range map[string]struct {
		leave     func(Files) error
		unadopted bool
	}{
		"active":             {func(f Files) error { return f.markActive(device) }, true},
		"demoted":            {func(Files) error { return nil }, false},
		"without a watchdog": {func(f Files) error { return f.markActive("") }, false},
		"with another":       {func(f Files) error { return f.markActive(device + "1") }, false},
		"frozen":             {func(f Files) error { return errors.Join(f.markActive(device), f.markFrozen(3, Holding{})) }, false},
		"unreadable":         {func(f Files) error { return os.Mkdir(f.ActiveMark(), 0o700) }, true},
		"thawed without one": {func(f Files) error { return errors.Join(f.markActive(device), f.correctMark("")) }, false},
		"thawed with one":    {func(f Files) error { return errors.Join(f.markActive(""), f.correctMark(device)) }, true},
		"before the boot":    {func(f Files) error { return replaceFile(f.ActiveMark(), "another-boot "+device+"\n") }, false},
	} {
		t.Run(name, func(t *testing.T) {
			dir, s := t.TempDir(), newUnadopted(device)
			adopted, left := Files(filepath.Join(dir, "adopted")), Files(filepath.Join(dir, "left"))
			if err := errors.Join(adopted.markActive(device), c.leave(left)); err != nil {
				t.Fatal(err)
			}
			s.adopt(adopted)
			if err := s.check(); (err != nil) != c.unadopted || c.unadopted && !strings.Contains(err.Error(), left.ActiveMark()) {
				t.Errorf("got %v; want an unadopted service: %t", err, c.unadopted)
			}
		})
	}
}

func TestUnadoptedEndsWithItsAdoptionOrItsMarkButNotWithItsRunDir(t *testing.T) {
	const device = "watchdog"
	dir, s := t.TempDir(), newUnadopted(device)
	a, b, c := Files(filepath.Join(dir, "a")), Files(filepath.Join(dir, "b")), Files(filepath.Join(dir, "c"))
	s.adopt(a)
	if err := s.check(); err != nil {
		t.Fatal(err)
	}
	s.adopt(b)
	if err := errors.Join(b.markActive(device), c.markActive(device), os.WriteFile(string(c), nil, 0o600)); err != nil || s.check() == nil {
		t.Fatalf("c, which came after the first look, counts as adopted (%v)", err)
	}
	if err := errors.Join(os.Remove(c.ActiveMark()), s.check()); err != nil {
		t.Fatal(err)
	}
	if s.forget(b); s.check() == nil {
		t.Fatal("b counts as adopted after it has left")
	}
	if err := os.RemoveAll(dir); err != nil || s.check() == nil {
		t.Errorf("the loss of run_dir counted as proof that b is stopped (%v)", err)
	}
}

func TestNoteLeadsToTheUnadoptedOfAnotherRunDir(t *testing.T) {
	const device = "watchdog"
	ours, theirs, n := t.TempDir(), t.TempDir(), note(filepath.Join(t.TempDir(), "new", "note"))
	left := Files(filepath.Join(theirs, "left"))
	n.write(theirs)
	if err := errors.Join(n.check(device, []string{ours}), left.markActive(device), n.check(device, []string{theirs + "/."})); err != nil {
		t.Fatal(err)
	}
	if err := n.check(device, []string{ours}); err == nil || !strings.Contains(err.Error(), theirs) {
		t.Errorf("got %v, want it to name %s", err, theirs)
	}
}
