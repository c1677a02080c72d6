// Package process is the kind of step that runs a program in the foreground.
//
// The program is the child of a keeper: this same binary, started again. The keeper logs its output, and
// ends it when both supervisor and guard are gone. So the program outlasts a change of guard, but not baton.
//
// Importing this package is enough: its init takes the keeper's process over before main runs.
//
// The keeper is named step-keeper. If both of baton's processes are killed, the program gets
// SIGTERM, and SIGKILL a second later. A line of output that the log cannot take in time is dropped.
package process

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/hookcheck"
	"baton/internal/resource"
	"baton/internal/sys/account"
	"baton/internal/sys/clock"
	"baton/internal/sys/proc"
)

type step struct {
	config.Step
	life    context.Context
	host    resource.Host
	record  keeperRecord
	watched proc.Process // the keeper whose end Check waits for
}

// New is a resource.New.
func New(life context.Context, settings config.Step, host resource.Host) resource.Resource {
	return &step{Step: settings, life: life, host: host, record: keeperRecord(filepath.Join(host.StateDir, settings.Name))}
}

func (*step) Describe(context.Context) (config.StepTraits, []resource.Finding) {
	return config.StepTraits{}, nil
}

func (s *step) Preflight(context.Context) []resource.Finding {
	c := s.Process
	c.User = s.User
	found := resource.Inspect("process", c, s.host.Dir)
	if hookcheck.EndsInBackground(c) {
		found = append(found, resource.Finding{Part: "process", Text: "it ends in `&`, but a process must stay in the foreground; remove the `&`"})
	}
	return found
}

// Start takes no running keeper for its own: that one is an earlier baton's, and is about to end.
func (s *step) Start(ctx context.Context) error {
	if err := s.Stop(ctx); err != nil {
		return err
	}
	keeper, line, err := s.spawnKeeper()
	if err != nil {
		return fmt.Errorf("cannot start its keeper: %w", err)
	}
	// A keeper that is hung up on before it has its task just exits.
	defer line.Close()
	defer context.AfterFunc(ctx, func() { _ = line.SetDeadline(time.Now()) })()
	if err := s.record.write(ctx, keeper); err != nil {
		return fmt.Errorf("cannot record it in run_dir: %w", err)
	}
	if !s.host.MayStart() {
		return errors.New("it was not started, because the node's deadline has passed")
	}
	err = json.NewEncoder(line).Encode(task{
		Command: s.Process, User: cmp.Or(s.User, account.Self), Dir: s.host.Dir, Env: s.host.Environ(),
		Service: s.host.Service, Node: s.host.Node, Step: s.Name, Logging: s.host.Logging,
	})
	var answer string
	if err == nil {
		answer, err = bufio.NewReader(io.LimitReader(line, maxAnswer)).ReadString('\n')
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return errors.New("its program did not load in time; look for a hung disk")
	case err != nil:
		return fmt.Errorf("its keeper has ended: %w", err)
	case answer != "\n":
		return errors.New(strings.TrimSpace(answer))
	}
	return nil
}

// spawnKeeper returns a keeper that waits for its task on line.
func (s *step) spawnKeeper() (keeper proc.Process, line *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return keeper, nil, os.NewSyscallError("socketpair", err)
	}
	_ = unix.SetNonblock(fds[0], true) // so that it takes a deadline
	line, theirs := os.NewFile(uintptr(fds[0]), "keeper"), os.NewFile(uintptr(fds[1]), "guard")
	defer theirs.Close()
	// This very program, even if an upgrade has since replaced its file.
	child, err := proc.Spawn(s.record.argv(), "/proc/self/exe", &os.ProcAttr{
		Dir: "/", Env: []string{marker + "=1", "GOMAXPROCS=1"},
		Files: []*os.File{theirs, os.Stderr, os.Stderr, s.host.Lifeline}, Sys: &syscall.SysProcAttr{Setsid: true},
	})
	if err == nil {
		keeper, err = proc.Read(child.Pid)
		go child.Wait() //nolint:errcheck // it only reaps; the keeper writes down how the program ended
	}
	if err != nil {
		return keeper, nil, errors.Join(err, line.Close())
	}
	return keeper, line, nil
}

// killTime is the most that Stop keeps back from its timeout, for SIGKILL to work.
const killTime = 2 * time.Second

// Stop asks with SIGTERM, and ends with SIGKILL whatever is left near the end of its time.
func (s *step) Stop(ctx context.Context) error {
	keeper, found, err := s.record.find()
	if err != nil || !found {
		return err
	}
	alive := runs(keeper)
	if alive {
		_ = unix.Kill(keeper.PID, unix.SIGTERM)
		deadline, _ := ctx.Deadline()
		grace := time.Until(deadline) - min(killTime, time.Until(deadline)/4)
		if !awaitEnd(ctx, keeper, grace) {
			s.host.Log(slog.LevelWarn, "it has not ended after SIGTERM, so it is killed")
		}
	}
	// The keeper outlasts all its descendants, unless it is killed. While it lives, its group's number is no stranger's.
	if !(proc.Family{Leader: keeper.PID, Start: keeper.Start, Grouped: runs(keeper)}).Kill(ctx) {
		return errors.New("some of its processes survived SIGKILL (stuck in the kernel, or another user's)")
	}
	s.record.remove()
	return nil
}

func awaitEnd(ctx context.Context, p proc.Process, patience time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for pause := time.Millisecond; runs(p); pause = min(2*pause, 20*time.Millisecond) {
		if !clock.Sleep(ctx, pause) {
			return false
		}
	}
	return true
}

// runs takes a failure to look, as when descriptors run out, for no end.
func runs(p proc.Process) bool {
	now, err := proc.Read(p.PID)
	if err != nil {
		return !errors.Is(unix.Kill(p.PID, 0), unix.ESRCH)
	}
	return now.Start == p.Start && !now.Dead
}

// Probe takes a dead keeper's record for a sign that some of its descendants may be left.
func (s *step) Probe(context.Context) resource.Status {
	switch keeper, found, err := s.record.find(); {
	case err != nil:
		return resource.Status{State: resource.Failed, Reason: err.Error()}
	case !found:
		return resource.Status{State: resource.Stopped}
	case runs(keeper):
		return resource.Status{State: resource.Running}
	}
	return resource.Status{State: resource.Failed, Reason: s.record.obituary()}
}

func (s *step) Check(context.Context) resource.Status {
	if s.watched.PID == 0 {
		keeper, found, err := s.record.find()
		if err != nil {
			return resource.Status{State: resource.Failed, Reason: err.Error()}
		}
		if !found {
			return resource.Status{State: resource.Stopped, Reason: "it is not running"}
		}
		s.watched = keeper
		proc.Watch(s.life, keeper, func() { s.host.Ended(s.record.obituary()) })
	}
	if !runs(s.watched) {
		return resource.Status{State: resource.Stopped, Reason: s.record.obituary()}
	}
	return resource.Status{State: resource.Running}
}
