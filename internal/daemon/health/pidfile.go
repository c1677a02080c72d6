package health

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
)

const (
	maxPidfile = 4 << 10
	// diskPatience is how long a probe waits for a file, or for /proc.
	diskPatience = time.Second
	// writeTime is how long a file with no whole line may be in the middle of a write.
	writeTime = 250 * time.Millisecond
	// stampSlack allows for file systems that keep whole seconds.
	stampSlack = 2 * time.Second
	// maxNamed bounds the processes that are remembered through handovers.
	maxNamed = 8

	// A daemon that forks to reload ends before its child has written the file. That child is one of
	// the heirSearch newest processes, is younger than heirAge, and has handoverTime to write it.
	heirSearch   = 64
	heirAge      = 250 * time.Millisecond
	handoverTime = time.Second
	handoverPoll = 20 * time.Millisecond
)

var errHalfWritten = errors.New("it has no whole line yet, and may be half-written")

// Pidfile passes while the process runs whose id is the file's first line. It watches that process
// until ctx ends. It reads the file as user, unless that is empty.
func Pidfile(ctx context.Context, path, user string, ends Ends) Probe {
	return (&pidfile{life: ctx, path: path, user: user, ends: ends, open: unix.PidfdOpen}).check
}

type pidfile struct {
	life context.Context
	path string
	user string
	ends Ends
	open openPidfd

	mu sync.Mutex
	// named are the live processes that the file has named. In a handover there are two,
	// and the end of either is not the service's end.
	named []*watched
	// untold is an end that has yet to be reported, because a successor may be writing the file.
	untold *ending
	again  *time.Timer
}

type ending struct {
	*watched
	seen time.Time
}

// mayHaveHeir reports whether a process that has just ended may have forked its successor.
func (e *ending) mayHaveHeir() bool {
	since := time.Since(e.seen)
	return since < handoverTime && slices.ContainsFunc(proc.Newest(heirSearch), func(p proc.Process) bool {
		return p.Name == e.Name && p.Age() < since+heirAge
	})
}

func (f *pidfile) check(ctx context.Context) Outcome {
	f.mu.Lock()
	defer f.mu.Unlock()
	ctx, cancel := impatient(ctx, diskPatience)
	defer cancel()
	// First, so that the file is read after any end that counts: a successor writes it before that.
	f.forgetEnded()
	p, err := f.find(ctx)
	if err == nil {
		f.untold = nil
		f.remember(p)
		return passed
	}
	o := Outcome{Fail, fmt.Sprintf("pidfile %s: %v", f.path, err)}
	if errors.Is(err, bounded.ErrDisk) {
		o.Verdict = NoAnswer
	}
	switch {
	case len(f.named) > 0:
		o.Detail += fmt.Sprintf("; process %d, which it named earlier, still runs", f.named[len(f.named)-1].PID)
	case f.untold == nil || f.life.Err() != nil:
	case errors.Is(err, errHalfWritten) || f.untold.mayHaveHeir():
		f.lookAgain()
	default:
		f.ends.report("pidfile " + f.path + ": " + f.untold.obituary())
		f.untold = nil
	}
	return o
}

// lookAgain settles an untold end without waiting for the next check.
func (f *pidfile) lookAgain() {
	if f.again != nil {
		f.again.Stop()
	}
	f.again = time.AfterFunc(handoverPoll, func() { f.check(f.life) })
}

func (f *pidfile) forgetEnded() {
	f.named = slices.DeleteFunc(f.named, func(w *watched) bool {
		if w.runs() {
			return false
		}
		w.stop()
		f.untold = &ending{w, time.Now()}
		return true
	})
}

func (f *pidfile) knows(p proc.Process) bool {
	return slices.ContainsFunc(f.named, func(w *watched) bool { return w.is(p) })
}

func (f *pidfile) remember(p proc.Process) {
	if f.knows(p) {
		return
	}
	if len(f.named) == maxNamed {
		f.named[0].stop()
		f.named = slices.Delete(f.named, 0, 1)
	}
	f.named = append(f.named, watch(f.life, f.open, p, func() { f.check(f.life) }))
}

// find returns the live process that the file names.
func (f *pidfile) find(ctx context.Context) (p proc.Process, err error) {
	var pid int
	var written time.Time
	err = bounded.OnDisk(ctx, f.path, func() error {
		user, err := account.Find(f.user)
		if err != nil {
			return err
		}
		return user.WithFiles(func() (err error) {
			pid, written, err = readPidfile(f.path)
			return err
		})
	})
	if errors.Is(err, unix.EACCES) {
		return p, fmt.Errorf("%w; name a user who may read it: {pidfile: PATH, user: NAME}", err)
	}
	if err != nil {
		return p, err
	}
	if err := proc.Check(); err != nil {
		return p, err
	}
	p, err = proc.Read(pid)
	switch {
	case err != nil && !exists(pid):
		return p, fmt.Errorf("it is stale: there is no process %d", pid)
	case err != nil:
		return p, fmt.Errorf("cannot look at process %d, perhaps because /proc has hidepid: %w", pid, err)
	case p.Dead:
		return p, fmt.Errorf("process %d (%s) has ended, and is a zombie", pid, p.Name)
	case p.Kernel:
		return p, fmt.Errorf("it is stale: %d is a thread of the kernel (%s)", pid, p.Name)
	case pid == 1 && (p.Name == "systemd" || p.Name == "init"):
		return p, fmt.Errorf("it names process 1, which here is %s; if a container wrote it, share that container's PID namespace", p.Name)
	case !f.knows(p) && !p.ExistedAt(written.Add(stampSlack)): // a change of the clock must not disown a known one
		return p, fmt.Errorf("it is stale: process %d (%s) started after the file was written, so its id is reused; if the clock was set forward instead, touch the file", pid, p.Name)
	}
	return p, nil
}

// readPidfile never quotes the file, which may be the wrong one and hold a secret.
func readPidfile(path string) (pid int, written time.Time, err error) {
	defer func() {
		if withPath, ok := errors.AsType[*fs.PathError](err); ok {
			err = withPath.Err
		}
	}()
	// Opening a device may act on it, and opening a pipe waits.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return 0, written, errors.New("it is not a regular file")
	}
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return 0, written, err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPidfile+1))
	if err != nil {
		return 0, written, err
	}
	info, err := file.Stat() // after the read, so that the time is not older than the text
	if err != nil {
		return 0, written, err
	}
	line, _, whole := strings.Cut(string(data), "\n")
	id, err := strconv.ParseUint(strings.Trim(line, " \t\r\x00"), 10, 31)
	switch written = info.ModTime(); {
	case len(data) > maxPidfile:
		return 0, written, fmt.Errorf("it is larger than the limit of %d KiB", maxPidfile>>10)
	case !whole && time.Since(written).Abs() < writeTime:
		return 0, written, errHalfWritten
	case len(data) == 0:
		return 0, written, errors.New("it is empty")
	case err != nil || id == 0:
		return 0, written, errors.New("its first line is not a process id")
	}
	return int(id), written, nil
}
