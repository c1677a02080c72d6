package folder

import (
	"os"
	"slices"
	"testing"

	"baton/internal/config"
	"baton/internal/guard"
	"baton/internal/sys/hostlock"
)

func TestServicesLeftActiveAreQueuedApart(t *testing.T) {
	dir := t.TempDir()
	var units []newcomer
	for i, service := range []string{"d", "c", "b", "a"} {
		cfg := config.Config{Service: service, Node: "n", RunDir: dir, StartOrder: -i}
		units = append(units, newcomer{newUnit(cfg), cfg})
	}
	for _, service := range []string{"b", "d"} {
		if err := os.WriteFile(guard.Files(hostlock.Path(dir, service, "n")).ActiveMark(), nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	names := func(units []*unit) (names []string) {
		for _, u := range units {
			names = append(names, u.claim.Service)
		}
		return names
	}
	urgent, patient := queue(units)
	if !slices.Equal(names(urgent), []string{"b", "d"}) || !slices.Equal(names(patient), []string{"a", "c"}) {
		t.Errorf("got %q and then %q, want b and d, and then a and c", names(urgent), names(patient))
	}
}
