package postgresql

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"baton/internal/resource"
	"baton/internal/sys/clock"
)

func TestPasswordFiles(t *testing.T) {
	const good = "0123456789 abc:'\\\""
	for text, usable := range map[string]bool{
		good: true, good + "\n": true, "\ufeff" + good + " \r\n\r\n": true,
		"": false, "0123456789": false, good + "\nsecond line": false, good + "é": false, strings.Repeat(good, 8): false, strings.Repeat(good, 500): false,
		"\xff\xfe" + strings.Join(strings.Split(good, ""), "\x00"): false,
	} {
		path := filepath.Join(t.TempDir(), "password")
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		switch got, err := readPassword(path); {
		case usable && got != good, !usable && err == nil:
			t.Errorf("%.40q gives %q, %v", text, got, err)
		case !usable && strings.Contains(strings.Replace(err.Error(), path, "", 1), "0123456789"):
			t.Errorf("the error quotes the file: %v", err)
		}
	}
}

func TestAVerifierKnowsItsOwnPasswordOnly(t *testing.T) {
	stored := verifier("the right password", []byte("salt"), 10)
	if !verifies(stored, "the right password") || verifies(stored, "another password") || verifies("md5"+stored, "the right password") || verifies("", "") {
		t.Errorf("%s is misjudged", stored)
	}
}

func TestASessionSetsOnlyWhatItsReleaseHas(t *testing.T) {
	for version, timeouts := range map[string]int{"13.23": 0, "14.2": 1, "16.4 (Debian 16.4-1)": 1, "17beta1": 2, "18.0": 2, "": 0} {
		if sql := quietSession(version); strings.Count(sql, "_timeout") != timeouts {
			t.Errorf("%q: %s", version, sql)
		}
	}
}

func TestWhatWasReachedIsForgottenAtTheNextBoot(t *testing.T) {
	s, want := &server{host: resource.Host{StateDir: filepath.Join(t.TempDir(), "steps")}}, reached{7, 1 << 40, "12@34"}
	s.noteReached(want)
	got, known := s.readReached()
	if !known || got != want || got.metBy(7, want.position-1) || got.metBy(8, want.position) || !got.metBy(7, want.position) {
		t.Fatalf("got %+v", got)
	}
	if err := os.WriteFile(s.reachedPath(), []byte("boot-earlier 7 1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, known := s.readReached(); known {
		t.Error("an earlier boot's word is taken")
	}
}

func TestOnlyAPromotionAtWorkExcusesAServerThatIsDown(t *testing.T) {
	s := &server{host: resource.Host{StateDir: filepath.Join(t.TempDir(), "steps")}}
	w, takingOver := &watcher{Duty: &Duty{server: s}}, resource.View{}
	want := func(when string, view resource.View, state resource.State) {
		t.Helper()
		if got := w.asActive(view, &sight{err: errors.New("it is not running"), promoting: s.isPromoting(view)}); got.State != state {
			t.Errorf("%s, the verdict is %+v", when, got)
		}
	}
	want("before the promotion", takingOver, resource.Stopped)
	s.beat(clock.Now())
	want("during it", takingOver, resource.Running)
	want("on the active node", resource.View{Active: true}, resource.Stopped)
	s.endPulse()
	want("after it", takingOver, resource.Stopped)
	s.beat(clock.Now() + time.Hour)
	want("with the pulse of an earlier boot", takingOver, resource.Stopped)
	s.beat(clock.Now() - resource.StallLimit - time.Second)
	want("with one that a killed guard has left", takingOver, resource.Stopped)
}
