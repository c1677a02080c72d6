package hooks_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"baton/hooks"
	"baton/internal/guard/ledger"
)

// escapes are ways for ./work to leave its hook's process group.
var escapes = map[string]string{
	"own group":                  `timeout 300 ./work &`,
	"own session":                `setsid ./work &`,
	"orphan":                     `(setsid ./work &);`,
	"orphan with no environment": `(env -i setsid ./work </dev/null >/dev/null 2>&1 &);`,
	"orphan with reset limits":   `(setsid prlimit --locks=1000: ./work &);`,
	"child with neither":         `env -i setsid prlimit --locks=1000: sh -c './work; :' &`,
	"orphan in such a session":   `env -i setsid prlimit --locks=1000: sh -c '(./work &); sleep 300' &`,
}

func workFolder(t *testing.T) string {
	dir := t.TempDir()
	writeScript(t, dir, "work", "#!/bin/sh\necho $$ >worker\nexec sleep 300\n", 0o755)
	return dir
}

func TestEveryDescendantIsKilled(t *testing.T) {
	t.Parallel()
	for name, escape := range escapes {
		t.Run(name+", cancelled", func(t *testing.T) {
			t.Parallel()
			dir := workFolder(t)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			done := make(chan hooks.Result, 1)
			go func() {
				done <- hooks.Run(ctx, hooks.Spec{Command: hooks.Command{Shell: escape + " sleep 300"}, Dir: dir})
			}()
			worker := pidIn(t, dir, "worker")
			cancel()
			if res := <-done; res.String() != "cancelled" || alive(worker) {
				t.Errorf("result %q, worker alive: %v", res, alive(worker))
			}
		})
		t.Run(name+", left by a dead supervisor", func(t *testing.T) {
			t.Parallel()
			dir := workFolder(t)
			cmd := supervisor(t, dir, escape+" sleep 300")
			must(t, cmd.Start())
			worker := pidIn(t, dir, "worker")
			must(t, cmd.Process.Kill())
			_ = cmd.Wait()
			if err := ledger.New(filepath.Join(dir, "ledger")).KillLeftover(t.Context()); err != nil || alive(worker) {
				t.Errorf("error %v, worker alive: %v", err, alive(worker))
			}
		})
	}
}

func TestLeftoverWhoseGroupHasGone(t *testing.T) {
	t.Parallel()
	dir := workFolder(t)
	cmd := supervisor(t, dir, `echo $$ >leader; (env -i setsid ./work &); exec sleep 300`)
	must(t, cmd.Start())
	leader, worker := pidIn(t, dir, "leader"), pidIn(t, dir, "worker")
	must(t, cmd.Process.Kill())
	_ = cmd.Wait()
	must(t, syscall.Kill(leader, syscall.SIGKILL))
	eventually(t, "the leader died", func() bool { return !alive(leader) })
	if err := ledger.New(filepath.Join(dir, "ledger")).KillLeftover(t.Context()); err != nil || alive(worker) {
		t.Errorf("error %v, worker alive: %v", err, alive(worker))
	}
}

func TestWhichDaemonsLiveOn(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		end          string
		check, lives bool
	}{
		"successful hook": {end: "exit 0", lives: true},
		"failed hook":     {end: "exit 1"},
		"failed check":    {end: "exit 1", check: true, lives: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := workFolder(t)
			records := ledger.New(filepath.Join(dir, "ledger"))
			script := `(setsid ./work &); until [ -s worker ]; do sleep 0.01; done; ` + c.end
			res := runRecorded(t.Context(), records, hooks.Spec{Command: hooks.Command{Shell: script}, Dir: dir, KillLeftovers: c.check})
			worker := pidIn(t, dir, "worker")
			runRecorded(t.Context(), records, hooks.Spec{Command: hooks.Command{Shell: "exit 1"}, Dir: dir})
			must(t, records.KillLeftover(t.Context()))
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", worker))
			if res.String() != c.end || alive(worker) != c.lives || strings.Contains(string(status), "(stopped)") {
				t.Errorf("result %q, worker alive: %v\n%s", res, alive(worker), status)
			}
		})
	}
}

func TestRecordThatCannotBeRemovedSparesTheDaemons(t *testing.T) {
	t.Parallel()
	dir := workFolder(t)
	records := ledger.New(filepath.Join(dir, "ledger"))
	script := `r=$(echo ledger/*); rm "$r"; mkdir -p "$r/x"; ./work &`
	if res := runRecorded(t.Context(), records, hooks.Spec{Command: hooks.Command{Shell: script}, Dir: dir}); !res.OK() || res.Warning == "" {
		t.Fatal(res)
	}
	worker := pidIn(t, dir, "worker")
	if err := records.KillLeftover(t.Context()); err != nil || !alive(worker) {
		t.Errorf("error %v, worker alive: %v", err, alive(worker))
	}
}
