package ledger

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"baton/hooks"
	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

func TestKillLeftoverAfterSupervisorIsKilled(t *testing.T) {
	t.Parallel()
	for _, leaderGone := range []bool{false, true} {
		dir := t.TempDir()
		cmd := supervisor(t, dir, `echo $$ >leader; env -i sleep 300 & echo $! >child; wait`)
		must(t, cmd.Start())
		leader, child := pidIn(t, dir, "leader"), pidIn(t, dir, "child")
		must(t, cmd.Process.Kill())
		_ = cmd.Wait()
		if leaderGone {
			must(t, syscall.Kill(leader, syscall.SIGKILL))
			eventually(t, "the leader died", func() bool { return !alive(leader) })
		}
		ledger := New(filepath.Join(dir, "ledger"))
		must(t, ledger.KillLeftover(t.Context()))
		if left, _ := os.ReadDir(ledger.dir); alive(leader) || alive(child) || len(left) > 0 {
			t.Errorf("leader alive %v, child alive %v, records %v", alive(leader), alive(child), left)
		}
	}
}

func TestKillLeftoverTellsStrangersApart(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		leaderGone, killed, doubt bool
		change                    func(*record)
	}{
		"ours":                    {killed: true, change: func(*record) {}},
		"ours, leader reaped":     {leaderGone: true, killed: true, change: func(*record) {}},
		"pid reused":              {change: func(r *record) { r.start-- }},
		"another boot":            {change: func(r *record) { r.world += "x" }},
		"pid reused by a daemon":  {leaderGone: true, change: func(r *record) { r.session++ }},
		"pid perhaps reused here": {leaderGone: true, doubt: true, change: func(r *record) { r.start, r.until = 0, 0 }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			cmd := exec.CommandContext(t.Context(), program.Shell, "-c", `sleep 300 & echo $! >child; wait`)
			cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Setpgid: true}
			must(t, cmd.Start())
			stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
			defer stop()
			child := pidIn(t, dir, "child")
			ledger := New(filepath.Join(dir, "ledger"))
			leader, err := proc.Read(cmd.Process.Pid)
			must(t, err)
			r, err := newRecord(leader.PID, leader.Start, 0)
			must(t, err)
			must(t, ledger.add(t.Context(), *r, 0, false))
			path := ledger.path(*r)
			c.change(r)
			must(t, os.Rename(path, filepath.Join(ledger.dir, r.name())))
			if c.leaderGone {
				stop()
			}
			if err := ledger.KillLeftover(t.Context()); (err != nil) != c.doubt || alive(child) == c.killed {
				t.Errorf("error %v, child alive %v", err, alive(child))
			}
		})
	}
}

func TestNoUserCodeBeforeTheLedger(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	touch := hooks.Command{Shell: "touch ran"}
	spec, ledger := hooks.Spec{Command: touch, Dir: dir}, New(filepath.Join(dir, "no", "ledger"))
	if res := ledger.Run(t.Context(), spec, false, func(string) {}); !strings.Contains(res.StartError, "run_dir") || exists(dir, "ran") {
		t.Fatalf("unwritable ledger: %v", res)
	}
	if res := hooks.Run(t.Context(), hooks.Spec{Command: touch, Dir: dir, MayStart: func() bool { return false }}); !res.Cancelled || exists(dir, "ran") {
		t.Fatalf("refused start: %v", res)
	}

	cmd := supervisor(t, dir, touch.Shell)
	cmd.Env = append(cmd.Env, "TEST_DIE_BEFORE_RELEASE=1")
	must(t, cmd.Run())
	records, _ := os.ReadDir(filepath.Join(dir, "ledger"))
	if len(records) != 1 {
		t.Fatalf("records: %v", records)
	}
	r, _ := parseRecord(records[0].Name())
	eventually(t, "the waiting shell gave up", func() bool { return proc.GroupDead(r.group) })
	if exists(dir, "ran") {
		t.Fatal("the hook ran after its supervisor died")
	}

	if res := ledger.Run(t.Context(), spec, true, func(string) {}); !res.OK() || res.Warning == "" || !exists(dir, "ran") {
		t.Fatalf("best effort: %v", res)
	}
}
