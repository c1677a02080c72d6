package health

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/sys/proc"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// startNamed starts a shell that takes a name, and waits for input that never comes.
func startNamed(t *testing.T, name string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command("/bin/sh", "-c", `printf %s "$0" >/proc/self/comm; echo; read _`, name)
	cmd.Args[0] = name
	_, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	_, err = out.Read(make([]byte, 1))
	must(t, err)
	return cmd
}

// kill leaves a zombie until the test ends.
func kill(t *testing.T, cmd *exec.Cmd) {
	t.Helper()
	must(t, cmd.Process.Kill())
	for unix.Waitid(unix.P_PID, cmd.Process.Pid, new(unix.Siginfo), unix.WEXITED|unix.WNOWAIT, nil) == unix.EINTR {
		continue
	}
}

// wantOutcome asks again after a NoAnswer that is not wanted, since a busy machine can outlast a probe's patience.
func wantOutcome(t *testing.T, probe Probe, verdict Verdict, phrase string) {
	t.Helper()
	got := probe(t.Context())
	for try := 0; try < 10 && got.Verdict == NoAnswer && verdict != NoAnswer; try++ {
		got = probe(t.Context())
	}
	if got.Verdict != verdict || !strings.Contains(got.Detail, phrase) {
		t.Errorf("got %v, want %v with %q", got, verdict, phrase)
	}
}

func wantEnd(t *testing.T, ends Ends, phrase string) {
	t.Helper()
	select {
	case got := <-ends:
		if got.Verdict != Ended || !strings.Contains(got.Detail, phrase) {
			t.Errorf("got %v, want an end with %q", got, phrase)
		}
	case <-time.After(time.Minute):
		t.Fatal("no end was reported")
	}
}

func wantNoEnd(t *testing.T, ends Ends) {
	t.Helper()
	if len(ends) > 0 {
		t.Errorf("an end was reported: %v", <-ends)
	}
}

func writePid(t *testing.T, path string, cmd *exec.Cmd) {
	t.Helper()
	must(t, os.WriteFile(path, fmt.Appendln(nil, cmd.Process.Pid), 0o600))
}

func backdate(t *testing.T, path string, by time.Duration) {
	t.Helper()
	must(t, os.Chtimes(path, time.Time{}, time.Now().Add(-by)))
}

func TestPidfileContents(t *testing.T) {
	t.Parallel()
	zombie := startNamed(t, "zombie")
	kill(t, zombie)
	live := strconv.Itoa(startNamed(t, "server").Process.Pid)
	for _, test := range []struct {
		text    string
		age     time.Duration
		verdict Verdict
		phrase  string
	}{
		{live + "\n", 0, Pass, ""},
		{"  " + live + "\r\n/var/lib/db\n", 0, Pass, ""},
		{live + "\x00", -time.Hour, Pass, ""},
		{live, -time.Hour, Pass, ""}, // the clock was set back
		{live + "\n", time.Hour, Fail, "its id is reused"},
		{fmt.Sprintln(zombie.Process.Pid), 0, Fail, "zombie"},
		{"99999999\n", 0, Fail, "stale: there is no process 99999999"},
		{"", time.Hour, Fail, "it is empty"},
		{"0\n", 0, Fail, "not a process id"},
		{"-1\n", 0, Fail, "not a process id"},
		{"4294967297\n", 0, Fail, "not a process id"},
		{live + strings.Repeat("\n", maxPidfile), 0, Fail, "limit of 4 KiB"},
	} {
		path, ends := filepath.Join(t.TempDir(), "pid"), NewEnds()
		must(t, os.WriteFile(path, []byte(test.text), 0o600))
		backdate(t, path, test.age)
		wantOutcome(t, Pidfile(t.Context(), path, "", ends), test.verdict, test.phrase)
		wantNoEnd(t, ends)
	}
	path := filepath.Join(t.TempDir(), "pid")
	wantOutcome(t, Pidfile(t.Context(), path, "", nil), Fail, "no such file")
	must(t, unix.Mkfifo(path, 0o600))
	wantOutcome(t, Pidfile(t.Context(), path, "", nil), Fail, "not a regular file")
}

func TestPidfileThatIsHalfWritten(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "pid")
	for {
		began := time.Now()
		must(t, os.WriteFile(path, []byte("1"), 0o600)) // process 1 runs
		got := Pidfile(t.Context(), path, "", nil)(t.Context())
		if time.Since(began) > writeTime/2 {
			continue // the machine is too busy for this try to show anything
		}
		if got.Verdict != Fail || !strings.Contains(got.Detail, "half-written") {
			t.Errorf("got %v", got)
		}
		return
	}
}

func TestPidfileThroughAHandover(t *testing.T) {
	t.Parallel()
	path, ends := filepath.Join(t.TempDir(), "pid"), NewEnds()
	probe, old := Pidfile(t.Context(), path, "", ends), startNamed(t, "old")
	writePid(t, path, old)
	wantOutcome(t, probe, Pass, "")
	backdate(t, path, time.Hour) // as if the clock had been set forward
	wantOutcome(t, probe, Pass, "")

	must(t, os.Rename(path, path+".oldbin"))
	wantOutcome(t, probe, Fail, "still runs")
	broken := startNamed(t, "broken")
	writePid(t, path, broken)
	wantOutcome(t, probe, Pass, "")
	kill(t, broken)
	wantOutcome(t, probe, Fail, "still runs")
	wantNoEnd(t, ends)

	next := startNamed(t, "next")
	writePid(t, path, next)
	kill(t, old) // before any check has seen its successor
	wantOutcome(t, probe, Pass, "")
	wantNoEnd(t, ends)

	kill(t, next)
	wantEnd(t, ends, "(next) has ended")
	wantOutcome(t, probe, Fail, "zombie")
	wantNoEnd(t, ends)
}

func TestPidfileOfADaemonThatForksToReload(t *testing.T) {
	t.Parallel()
	for range 500 {
		name, path, ends := rand.Text()[:10], filepath.Join(t.TempDir(), "pid"), NewEnds()
		probe, parent := Pidfile(t.Context(), path, "", ends), startNamed(t, name)
		writePid(t, path, parent)
		wantOutcome(t, probe, Pass, "")
		began := time.Now()
		child := startNamed(t, name)
		kill(t, parent)
		wantOutcome(t, probe, Fail, "zombie")
		writePid(t, path, child)
		wantOutcome(t, probe, Pass, "")
		if time.Since(began) > heirAge/2 {
			continue // the machine is too busy for this try to show anything
		}
		wantNoEnd(t, ends)

		startNamed(t, name) // a worker, which never writes the file
		kill(t, child)
		wantEnd(t, ends, fmt.Sprint(child.Process.Pid))
		return
	}
	t.Fatal("no try was quick enough")
}

func TestAnEndBehindAHalfWrittenPidfileNeedsNoCheck(t *testing.T) {
	t.Parallel()
	path, ends, server := filepath.Join(t.TempDir(), "pid"), NewEnds(), startNamed(t, rand.Text()[:10])
	writePid(t, path, server)
	wantOutcome(t, Pidfile(t.Context(), path, "", ends), Pass, "")
	must(t, os.Truncate(path, 0))
	kill(t, server)
	wantEnd(t, ends, "has ended")
}

func TestPidfileIsReadAsItsUser(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("changing the user needs root")
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "pid")
	writePid(t, path, startNamed(t, rand.Text()[:10]))
	probe := Pidfile(t.Context(), path, "nobody", nil)
	wantOutcome(t, probe, Fail, "permission denied; name a user")
	must(t, errors.Join(os.Chmod(filepath.Dir(dir), 0o755), os.Chmod(dir, 0o755), os.Chown(path, 65534, 65534)))
	wantOutcome(t, probe, Pass, "")
}

func TestPingNeedsItsInterface(t *testing.T) {
	t.Parallel()
	wantOutcome(t, Ping(netip.MustParseAddr("fe80::1%missing0")), Fail, "no interface missing0")
}

func TestPidfileOnAKernelWithoutPidfd(t *testing.T) {
	t.Parallel()
	f := &pidfile{life: t.Context(), path: filepath.Join(t.TempDir(), "pid"), ends: NewEnds(), open: func(int, int) (int, error) { return -1, unix.ENOSYS }}
	server := startNamed(t, rand.Text()[:10])
	writePid(t, f.path, server)
	wantOutcome(t, f.check, Pass, "")
	kill(t, server)
	wantOutcome(t, f.check, Fail, "zombie")
	wantEnd(t, f.ends, "pidfd_open")
}

func TestProcessIsFitWhileAnyOfItsNameRuns(t *testing.T) {
	t.Parallel()
	for _, length := range []int{10, 24} { // the kernel keeps 15 bytes
		name, ends := rand.Text()[:length], NewEnds()
		probe := Process(t.Context(), name, ends)
		startNamed(t, name+"x")
		startNamed(t, name[:length-1])
		wantOutcome(t, probe, Fail, "no process is named "+name)
		first, second := startNamed(t, name), startNamed(t, name)
		wantOutcome(t, probe, Pass, "")
		kill(t, first)
		wantOutcome(t, probe, Pass, "")
		wantNoEnd(t, ends)
		kill(t, second)
		wantEnd(t, ends, "no other is named "+name)
	}
}

func TestProcessCountsNeitherBatonNorItsCommands(t *testing.T) {
	t.Parallel()
	self, err := proc.Read(os.Getpid())
	must(t, err)
	if found, _, _ := proc.Oldest(self.Name); found.PID == self.PID {
		t.Error("it found itself")
	}
	name := rand.Text()[:10]
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	looked := false
	hooks.Run(ctx, hooks.Spec{Command: hooks.Command{Shell: "printf " + name + " >/proc/self/comm; echo named; sleep 600; :"}, OnLine: func(string) {
		wantOutcome(t, Process(ctx, name, nil), Fail, "no process")
		looked = true
		cancel()
	}})
	if !looked {
		t.Error("the command did not run")
	}
}

func TestAnEndOvertakesARunningCheck(t *testing.T) {
	t.Parallel()
	ends, results, asked := NewEnds(), make(chan Verdict, 8), make(chan chan Outcome)
	slow := func(ctx context.Context) Outcome {
		answer := make(chan Outcome)
		select {
		case asked <- answer:
			return <-answer
		case <-ctx.Done():
			return Outcome{}
		}
	}
	go NewMonitor(Config{Active: slow, ActiveEnds: ends, Interval: time.Hour, Deadman: 2 * time.Hour}, func(r Result) { results <- r.Standby.Verdict }).Run(t.Context())
	answer := <-asked
	ends.report("gone")
	first := <-results
	answer <- passed
	<-asked <- Outcome{Verdict: Fail}
	if second := <-results; first != Ended || second != Fail {
		t.Errorf("got %v and %v, want the end, and then no pass from before it", first, second)
	}
}
