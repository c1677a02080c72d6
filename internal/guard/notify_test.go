package guard

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/core"
)

func (a *active) useNotify(c hooks.Command) {
	c.Timeout = time.Minute
	a.spec.Notify, a.spec.State = c, hooks.StateActive
	a.Update(a.spec)
}

// awaitTold returns the words that the notify hook has written, once the last is that one.
func (a *active) awaitTold(last string) []string {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		text, _ := os.ReadFile(filepath.Join(a.spec.Dir, "told")) // absent until the first
		words := strings.Fields(string(text))
		if len(words) > 0 && words[len(words)-1] == last {
			return words
		}
		if time.Now().After(deadline) {
			a.t.Fatalf("notify has written %v, and not %s", words, last)
		}
	}
}

func TestFullQueueOfNoticesLosesTheOldest(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	a.useNotify(hooks.Command{Shell: `echo "$BATON_TERM" >>told; until [ -e go ]; do sleep 0.05; done`})
	const last = 100
	want := []string{"1"}
	for i := uint64(1); i <= last; i++ {
		a.Notify(hooks.Context{Term: i, State: []hooks.State{hooks.StateActive, hooks.StateStandby}[i%2]})
		if a.awaitTold("1"); i > last-maxNotices {
			want = append(want, strconv.FormatUint(i, 10))
		}
	}
	a.run(Job{ID: 2, Hook: core.Restart, Command: hooks.Command{Shell: ": >go"}}) // a role hook does not wait for it
	if got := a.awaitTold(strconv.Itoa(last)); !slices.Equal(got, want) {
		t.Errorf("told of %v, want %v", got, want)
	}
}

func TestNotifyHearsOfADemotionWhoseSupervisorFallsSilent(t *testing.T) {
	t.Parallel()
	a := promote(t, 0)
	a.useNotify(hooks.Command{Shell: `echo "$BATON_STATE" >>told`})
	a.run(Job{ID: 2, Hook: core.BecomeStandby, Command: a.spec.Demote})
	a.awaitTold("unfit")
	a.leave()
	if got := a.awaitTold("stopped"); len(got) != 2 {
		t.Errorf("told of %v", got)
	}
}

func TestNotifyRunsAsItsUser(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("changing the user needs root")
	}
	a := promote(t, 0)
	told := filepath.Join(a.spec.Dir, "told")
	for _, err := range []error{os.Chmod(filepath.Dir(a.spec.Dir), 0o755), os.Chmod(a.spec.Dir, 0o755), os.WriteFile(told, nil, 0o600), os.Chmod(told, 0o666)} {
		if err != nil {
			t.Fatal(err)
		}
	}
	a.useNotify(hooks.Command{Shell: "id -un >>told", User: "nobody"})
	a.Notify(hooks.Context{State: hooks.StateStandby})
	a.awaitTold("nobody")
}
