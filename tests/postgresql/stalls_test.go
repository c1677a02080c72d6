//go:build system

package postgresql

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

// wantStalled waits for status to give the cause. It must then neither call the primary fit nor promise a successor.
func (d day) wantStalled(cause string) {
	d.t.Helper()
	waitAdvice(d.Cluster, cause)
	s := d.Status()
	if raw := string(s.Raw); member(s, d.primary).FitActive || !strings.Contains(raw, `"successors": []`) || !strings.Contains(raw, "commits are stalled") {
		d.t.Fatalf("status hides that commits are stalled: %s", raw)
	}
}

func (d day) backUp(dir string) {
	d.t.Helper()
	d.MustExec(d.primary, "pg_basebackup", "-h", d.primary.Host.IP4.String(), "-U", "replicator", "-d", "passfile="+pglab.Home(d.primary, "pgpass"), "-c", "fast", "-N", "-D", dir)
}

// A stopped checkpointer stands for one in a long checkpoint: neither reads the settings.
func busyCheckpointer(d day) {
	checkpointer, err := strconv.Atoi(d.SQL(d.primary, "select pid from pg_stat_activity where backend_type = 'checkpointer'"))
	d.Must(err)
	pids := []int{checkpointer, receiver(d.Cluster, d.standby), receiver(d.Cluster, d.other)}
	for _, pid := range pids {
		d.Must(syscall.Kill(pid, syscall.SIGSTOP))
	}
	stopped := time.Now()
	d.WaitStatus("both standbys to be struck off", func(s harness.Status) bool { return !member(s, d.standby).InSync && !member(s, d.other).InSync })
	d.t.Logf("commits went on after %s", d.WaitCommit(d.w).Acked.Sub(stopped))
	for range 5 {
		d.wantSamePrimary()
	}
	for _, pid := range pids {
		d.Must(syscall.Kill(pid, syscall.SIGCONT))
	}
}

// In a pause, somebody restores an old backup on the active node, and starts it as a primary.
func backupStartedByHand(d day) {
	data, backup := pglab.Data(d.primary), d.primary.Path("pg/backup")
	d.backUp(backup)
	d.WaitCommit(d.w)
	d.SQL(d.primary, "select pg_switch_wal()")
	d.WaitCommit(d.w)
	audit(d.t, d.Cluster, d.w)

	d.MustRun("pause")
	d.pgCtl(d.primary, "stop")
	d.Must(os.RemoveAll(data), os.Remove(filepath.Join(backup, "standby.signal")), os.Rename(backup, data))
	d.MustExec(d.primary, "pg_ctl", "start", "-W", "-D", data, "-l", pglab.Home(d.primary, "postgresql.log"))
	d.WaitLog(d.primary, "put back to an older state")
	d.Wait("the backup's server to be stopped", func() bool { return len(d.primary.PIDs("postgres")) == 0 })
	waitAdvice(d.Cluster, "put back to an older state")
	d.MustRun("resume")
	if commit := d.WaitCommit(d.w); commit.Server == d.primary.Name {
		d.t.Fatal("the backup takes writes")
	}
	d.WaitLog(d.primary, "the old database is kept")
}

// The restart in place is blocked in the kernel, where no limit of the driver's own can end it.
func restartOnAHungDisk(d day) {
	release := d.Hang(pglab.Home(d.primary, ""))
	d.primary.Kill("postgres")
	if commit := d.WaitCommit(d.w); commit.Server == d.primary.Name {
		d.t.Fatal("the primary was restarted, so its disk did not hang")
	}
	wantLog(d.t, d.primary, "has been blocked for")
	release()
}
