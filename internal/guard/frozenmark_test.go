package guard

import (
	"fmt"
	"os"
	"reflect"
	"testing"

	"baton/internal/sys/hostlock"
)

func TestFrozenMarkCountsOnlyInItsOwnBoot(t *testing.T) {
	f := Files(hostlock.Path(t.TempDir(), "my db", "a"))
	for text, want := range map[string]FrozenMark{
		"7 " + bootID() + "\n":                     {Files: f, Term: 7, Holding: Holding{Service: "my db", Node: "a"}},
		"7 " + bootID() + "\n{\"node\":\"b\"}\n":   {Files: f, Term: 7, Detailed: true, Holding: Holding{Node: "b"}},
		"7 00000000-0000-0000-0000-000000000000\n": {},
		"7 unknown\n": {},
		"7":           {},
	} {
		if err := os.WriteFile(f.FrozenPath(), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := f.Frozen(); !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %+v, want %+v", text, got, want)
		}
	}
}

func TestEarlierReleaseCanReadTheFrozenMark(t *testing.T) {
	f := Files(hostlock.Path(t.TempDir(), "db", "a"))
	if err := f.markFrozen(7, Holding{Addresses: "192.0.2.100"}); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(f.FrozenPath())
	var term uint64
	var boot string
	if _, err := fmt.Sscan(string(text), &term, &boot); err != nil || term != 7 || boot != bootID() {
		t.Errorf("%q reads as term %d of boot %q: %v", text, term, boot, err)
	}
}
