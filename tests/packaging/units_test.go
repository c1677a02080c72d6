package packaging

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"
)

// Hooks, and the daemons that they start, are in the unit's control group.
func TestUnitsOutliveAnOOMKillOfAHook(t *testing.T) {
	units, _ := filepath.Glob("../../packaging/systemd/*.service")
	if len(units) == 0 {
		t.Fatal("found no units")
	}
	setting := regexp.MustCompile(`(?m)^\[Service\]\n([^\[\n].*\n|\n)*OOMPolicy=continue$`)
	for _, unit := range units {
		if text, err := os.ReadFile(unit); !setting.Match(text) {
			t.Errorf("%s lacks OOMPolicy=continue under [Service] (%v)", unit, err)
		}
	}
}
