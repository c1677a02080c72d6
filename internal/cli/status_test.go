package cli

import (
	"strings"
	"testing"

	"baton/internal/status"
)

func TestAdviceKeepsToTheServiceThatWasNamed(t *testing.T) {
	const reminder = "Add `--service db` to each command above."
	advises := status.Report{Service: "db", Problems: []status.Problem{{Kind: status.Paused, Advice: "Type `baton resume`."}}}
	if text := statusText(advises, "db"); !strings.Contains(text, reminder) {
		t.Errorf("no reminder in:\n%s", text)
	}
	for _, text := range []string{statusText(advises, ""), statusText(status.Report{Service: "db"}, "db")} {
		if strings.Contains(text, "--service") {
			t.Errorf("a needless reminder in:\n%s", text)
		}
	}
}
