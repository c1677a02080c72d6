package packaging

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

const everyHost = "every host"

var numberedStep = regexp.MustCompile("(?s)\\*\\*\\d\\. On ([a-z0-9 ]+),\\*\\*.*?```sh\n(.*?)```")

// step is one of those that a tutorial numbers.
type step struct{ where, script string }

// readSteps returns all of a page's commands.
func readSteps(t *testing.T, page string) (steps []step) {
	t.Helper()
	text, err := os.ReadFile("../../docs/" + page)
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range numberedStep.FindAllStringSubmatch(string(text), -1) {
		steps = append(steps, step{match[1], match[2]})
	}
	if blocks := strings.Count(string(text), "```sh"); blocks != len(steps) {
		t.Fatalf("%s has %d blocks of commands, but %d numbered steps", page, blocks, len(steps))
	}
	return steps
}

// A command counts once for each host on which it is typed, and joining two on a line saves nothing.
func TestATutorialTakesAtMostEightCommands(t *testing.T) {
	for page, stepsForThreeHosts := range map[string]int{"tutorial-keepalived.md": 5, "tutorial-nginx.md": 4, "tutorial-postgresql.md": 5} {
		typed := 0
		for _, s := range readSteps(t, page)[:stepsForThreeHosts] {
			commands := len(regexp.MustCompile(`[^\\]\n|&&|[;|]`).FindAllString(s.script, -1))
			if s.where == everyHost {
				commands *= 3
			}
			typed += commands
		}
		if t.Logf("%s: %d commands", page, typed); typed > 8 {
			t.Errorf("%s takes more than 8", page)
		}
	}
}
