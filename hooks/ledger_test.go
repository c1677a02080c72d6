package hooks

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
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
		ledger := NewLedger(filepath.Join(dir, "ledger"))
		must(t, ledger.KillLeftover(t.Context()))
		if left, _ := os.ReadDir(ledger.Path()); alive(leader) || alive(child) || len(left) > 0 {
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
			cmd := exec.CommandContext(t.Context(), shell, "-c", `sleep 300 & echo $! >child; wait`)
			cmd.Dir, cmd.SysProcAttr = dir, &syscall.SysProcAttr{Setpgid: true}
			must(t, cmd.Start())
			stop := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
			defer stop()
			child := pidIn(t, dir, "child")
			ledger := NewLedger(filepath.Join(dir, "ledger"))
			leader, err := readProcess(cmd.Process.Pid)
			must(t, err)
			e, err := ledger.add(t.Context(), leader, 0, false)
			must(t, err)
			r, path := e.record, ledger.path(e.record)
			c.change(&r)
			must(t, os.Rename(path, filepath.Join(ledger.Path(), r.name())))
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
	touch := Command{Shell: "touch ran"}
	spec := Spec{Command: touch, Dir: dir, Ledger: NewLedger(filepath.Join(dir, "no", "ledger"))}
	if res := Run(t.Context(), spec); !strings.Contains(res.StartError, "run_dir") || exists(dir, "ran") {
		t.Fatalf("unwritable ledger: %v", res)
	}
	if res := Run(t.Context(), Spec{Command: touch, Dir: dir, MayStart: func() bool { return false }}); !res.Cancelled || exists(dir, "ran") {
		t.Fatalf("refused start: %v", res)
	}

	cmd := supervisor(t, dir, touch.Shell)
	cmd.Env = append(cmd.Env, "TEST_DIE_AT_GATE=1")
	must(t, cmd.Run())
	records, _ := os.ReadDir(filepath.Join(dir, "ledger"))
	if len(records) != 1 {
		t.Fatalf("records: %v", records)
	}
	r, _ := parseRecord(records[0].Name())
	eventually(t, "the gate gave up", func() bool { return groupDead(r.group) })
	if exists(dir, "ran") {
		t.Fatal("the hook ran after its supervisor died")
	}

	spec.LedgerBestEffort = true
	if res := Run(t.Context(), spec); !res.OK() || res.Warning == "" || !exists(dir, "ran") {
		t.Fatalf("best effort: %v", res)
	}
}
