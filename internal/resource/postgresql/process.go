package postgresql

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/proc"
)

const (
	pidFile            = "postmaster.pid"
	fastShutdownSignal = unix.SIGINT
	// handsOff is how long a server that was shut down cleanly is left alone, since `pg_ctl restart` may be about to start it.
	handsOff = 1500 * time.Millisecond
	// idleLimit is how long a recovery or a shutdown may get nowhere.
	idleLimit = time.Minute
)

func procFile(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// among returns those of the processes that belong to the server. They are known by
// their working directory, since a reboot leaves postmaster.pid behind.
func (s *server) among(pids []int) (found []proc.Process) {
	_ = s.asOwner(func() error { // with no data directory there are none
		data, err := os.Stat(s.DataDir)
		if err != nil {
			return err
		}
		for _, pid := range pids {
			p, err := proc.Read(pid)
			if err != nil || p.Dead || p.Name != "postgres" && p.Name != "postmaster" {
				continue
			}
			if cwd, err := os.Stat(procFile(pid, "cwd")); err == nil && os.SameFile(cwd, data) {
				found = append(found, p)
			}
		}
		return nil
	})
	return found
}

// processes also finds backends whose postmaster has died.
func (s *server) processes() []proc.Process {
	entries, _ := os.ReadDir("/proc") // stop makes sure that it is there
	var pids []int
	for _, e := range entries {
		if pid, err := strconv.Atoi(e.Name()); err == nil {
			pids = append(pids, pid)
		}
	}
	return s.among(pids)
}

// postmaster is the server's first process. phase is starting, standby, ready or stopping.
type postmaster struct {
	proc.Process
	phase string
}

// run tells one start of the server from the next.
func (p postmaster) run() string { return fmt.Sprint(p.PID, "@", p.Start) }

func (s *server) postmaster() (_ postmaster, runs bool) {
	const phaseLine = 7
	text, _ := s.read(s.inData(pidFile))
	lines := append(strings.Split(text, "\n"), make([]string, phaseLine)...)
	pid, _ := strconv.Atoi(lines[0])
	found := s.among([]int{pid})
	if len(found) == 0 {
		return postmaster{}, false
	}
	return postmaster{found[0], strings.TrimSpace(lines[phaseLine])}, true
}

func (s *server) signal(sig unix.Signal) {
	if p, runs := s.postmaster(); runs {
		_ = unix.Kill(p.PID, sig) // each caller looks at what comes of it
	}
}

func (s *server) reload() { s.signal(unix.SIGHUP) }

// hurryShutdown makes a fast shutdown of a smart one, which refuses new sessions for as long as an old one lasts.
func hurryShutdown(master postmaster, since *time.Time) {
	if lasting(since, master.phase == "stopping") > fastShutdown {
		_ = unix.Kill(master.PID, fastShutdownSignal) // it may just have ended
	}
}

// stop gives a fast shutdown that long, and returns nil only when no process is left.
func (s *server) stop(ctx context.Context, patience time.Duration) error {
	if err := proc.Check(); err != nil {
		return err
	}
	if p, runs := s.postmaster(); runs {
		gone := func() bool { return len(s.among([]int{p.PID})) == 0 }
		if patience == 0 || unix.Kill(p.PID, fastShutdownSignal) != nil || !await(ctx, patience, gone) {
			_ = unix.Kill(p.PID, unix.SIGQUIT) // SIGKILL follows
			await(ctx, time.Second, gone)
		}
	}
	var left []proc.Process
	if !await(ctx, proc.DeathWait, func() bool {
		left = s.processes()
		for _, p := range left {
			_ = unix.Kill(p.PID, unix.SIGKILL) // the next round tells
		}
		return len(left) == 0
	}) {
		return fmt.Errorf("PostgreSQL's process %d survives SIGKILL; check this host's disks, or power it off", left[0].PID)
	}
	return nil
}

// limitPolicy is what a start does if the settings' limits are under those of the last primary.
type limitPolicy bool

const (
	// raiseLimits starts a hot standby with the higher ones.
	raiseLimits limitPolicy = false
	// lowerLimits starts a standby that takes no connection until it is promoted, which may have the lower ones.
	lowerLimits limitPolicy = true
)

// start starts a standby in place of whatever runs, and does not wait for it to take connections.
// It reports whether the server will take none before it is promoted.
func (s *server) start(ctx context.Context, policy limitPolicy) (cold bool, err error) {
	if err := s.usable(); err != nil {
		return false, err
	}
	bin, err := s.findBin(s.version())
	if err != nil {
		return false, err
	}
	if err := errors.Join(s.makeFolders(), s.stop(ctx, 0)); err != nil {
		return false, err
	}
	if _, err := s.configure(); err != nil {
		return false, err
	}
	lacking, err := s.lackingLimits(ctx, bin)
	if err != nil {
		return false, err
	}
	var options []string
	for _, name := range slices.Sorted(maps.Keys(lacking)) {
		options = append(options, "-c", name+"="+strconv.Itoa(lacking[name]))
	}
	if cold = len(lacking) > 0 && policy == lowerLimits; cold {
		options = []string{"-c", "hot_standby=off"}
	} else if len(lacking) > 0 {
		s.info("starting with the primary's higher limits, which a standby needs: %s", strings.Join(options, " "))
	}
	if err := errors.Join(s.keepReadOnly(), s.clearLocks()); err != nil {
		return false, err
	}
	return cold, s.launch(ctx, filepath.Join(bin, "postgres"), options)
}

// clearLocks removes what a crash has left. PostgreSQL would take any process with that number for a running server.
func (s *server) clearLocks() error {
	if _, runs := s.postmaster(); runs {
		return nil // somebody has just started it
	}
	socketLock := s.socket() + ".lock"
	if text, _ := s.read(socketLock); strings.Contains(text, "\n"+s.DataDir+"\n") {
		return errors.Join(s.remove(socketLock), s.remove(s.inData(pidFile)))
	}
	return s.remove(s.inData(pidFile))
}

func (s *server) launch(ctx context.Context, program string, options []string) error {
	const script = `log=$1; shift; : >>"$log" || exit; "$@" </dev/null >>"$log" 2>&1 & echo $!`
	_ = s.asOwner(func() error { // there may be no log yet
		info, err := os.Stat(s.inHome(serverLog))
		if s.logMark.Store(0); err == nil {
			s.logMark.Store(info.Size())
		}
		return err
	})
	out, err := s.shell(ctx, true, script, append([]string{s.inHome(serverLog), program, "-D", s.DataDir}, options...)...)
	if err != nil {
		return fmt.Errorf("cannot start PostgreSQL: %w", err)
	}
	pid, _ := strconv.Atoi(strings.TrimSpace(out)) // no process has 0
	runs := false
	await(ctx, idleLimit, func() bool {
		_, runs = s.postmaster()
		p, err := proc.Read(pid)
		return runs || err != nil || p.Dead
	})
	if !runs {
		return s.died()
	}
	if len(options) > 0 { // or else `pg_ctl restart` would use them for ever
		opts := s.inData("postmaster.opts")
		await(ctx, answerLimit, func() bool { text, _ := s.read(opts); return strings.Contains(text, options[1]) })
		return s.write(opts, fmt.Sprintf("%s \"-D\" \"%s\"\n", program, s.DataDir))
	}
	return nil
}

var fatalLine = regexp.MustCompile(`(FATAL|PANIC): .*`)

// died explains a server's end by its log.
func (s *server) died() error {
	const tail = 8 << 10
	var text []byte
	_ = s.asOwner(func() error { // the log is named either way
		f, err := os.Open(s.inHome(serverLog))
		if err != nil {
			return err
		}
		defer f.Close()
		end, err := f.Seek(0, io.SeekEnd)
		if err == nil {
			text, err = io.ReadAll(io.NewSectionReader(f, max(end-tail, s.logMark.Load()), tail))
		}
		return err
	})
	why := ""
	for _, line := range fatalLine.FindAllString(string(text), -1) {
		if !strings.Contains(line, "the database system is") { // that is said to clients
			why = ": " + line
		}
	}
	return fmt.Errorf("PostgreSQL does not start%s (see %s)", why, s.inHome(serverLog))
}

// vigil tells a slow recovery or shutdown from one that is stuck.
type vigil struct {
	sign          string
	looked, since time.Time
}

var diskBytes = regexp.MustCompile(`(?m)^(read|write)_bytes: \d+$`)

// idle returns how long the startup process and the checkpointer have shown no sign of work.
func (v *vigil) idle(s *server) time.Duration {
	if time.Since(v.looked) < time.Second {
		return time.Since(v.since)
	}
	var sign strings.Builder
	for _, p := range s.processes() {
		_ = s.asOwner(func() error { // what cannot be read is no sign
			title, _ := os.ReadFile(procFile(p.PID, "cmdline"))
			if !strings.Contains(string(title), " startup") && !strings.Contains(string(title), " checkpointer") {
				return nil
			}
			io, _ := os.ReadFile(procFile(p.PID, "io"))
			schedule, _ := os.ReadFile(procFile(p.PID, "schedstat"))
			spent, _, _ := strings.Cut(string(schedule), " ")
			nanoseconds, _ := strconv.ParseInt(spent, 10, 64)
			// In whole steps, since a standby that only waits for WAL uses a little too.
			fmt.Fprintln(&sign, p.PID, string(title), diskBytes.FindAllString(string(io), -1), time.Duration(nanoseconds)/(500*time.Millisecond))
			return nil
		})
	}
	if v.looked = time.Now(); sign.String() != v.sign || v.since.IsZero() {
		v.sign, v.since = sign.String(), v.looked
	}
	return time.Since(v.since)
}
