package process

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/sys/account"
	"baton/internal/sys/footprint"
	"baton/internal/sys/logging"
	"baton/internal/sys/printable"
	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

const (
	// marker is set only in a keeper's environment.
	marker = "BATON_INTERNAL_KEEPER"
	// keeperName lacks the word baton, so that whoever kills baton by name leaves the keeper to clean up.
	keeperName = "step-keeper"
	lifelineFD = 3
	// orphanGrace is the time from SIGTERM to SIGKILL once baton is gone. It is short, since another node may take over.
	orphanGrace = time.Second
	maxLine     = 4 << 10
)

// task is what a keeper is to run. It arrives on standard input, since it may hold secrets.
type task struct {
	Command             hooks.Command
	User, Dir           string
	Env                 []string
	Service, Node, Step string
	Logging             config.Log
}

// The keeper stays on the main thread, whose end is the one that sends the program its parent-death signal.
func init() {
	if os.Getenv(marker) == "" || len(os.Args) != 2 {
		return
	}
	stops := make(chan os.Signal, 1)
	signal.Notify(stops, syscall.SIGTERM)
	// The program shares the keeper's group, and may signal all of it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGPIPE, syscall.SIGTTOU)
	name := []byte(keeperName + "\x00")
	_, _, _ = unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(&name[0])), 0)
	footprint.Shrink()
	var t task
	if json.NewDecoder(os.Stdin).Decode(&t) != nil {
		os.Exit(2)
	}
	log, flush := logging.Detach(logging.NewHandler(os.Stderr, t.Logging.Format == config.LogJSON, t.Logging.Level))
	k := &keeper{record: keeperRecord(os.Args[1]), log: log.With("service", t.Service, "node", t.Node, "step", t.Step), logged: make(chan struct{})}
	if err := k.start(t); err != nil {
		fmt.Fprintln(os.Stdin, printable.Clean("could not start: "+err.Error(), hooks.MaxLastWords))
		os.Exit(1)
	}
	fmt.Fprintln(os.Stdin)
	k.keep(stops)
	flush()
	os.Exit(0)
}

// keeper runs one program, and ends only when all that descends from that has.
type keeper struct {
	record   keeperRecord
	log      *slog.Logger
	family   proc.Family
	child    int
	lastLine atomic.Pointer[string]
	logged   chan struct{} // closed at the end of the output
}

func (k *keeper) start(t task) error {
	self, err := proc.Read(os.Getpid())
	if err != nil {
		return err
	}
	k.family = proc.Family{Leader: self.PID, Start: self.Start}
	k.family.MarkLeader()
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return os.NewSyscallError("prctl", err)
	}
	user, err := account.Find(t.User)
	if err != nil {
		return err
	}
	var path string
	if err := user.WithFiles(func() (err error) {
		if fault := program.CheckDir(t.Dir); fault != nil {
			k.log.Warn("it runs in /proc, where relative paths find nothing, because " + fault.Error())
			defer func() { t.Dir = "/proc" }()
		}
		path, err = program.Resolve(t.Command.Shell, t.Command.Argv, t.Dir, t.Env)
		return errors.Join(err, program.CheckFirstWord(t.Command.Shell, t.Dir))
	}); err != nil {
		return err
	}
	argv := t.Command.Argv
	env := append(user.Environ(t.Env), proc.MarkVariable+"="+strconv.FormatUint(k.family.Mark(), 10))
	if script := t.Command.Shell; script != "" { // as for a hook, the text stays out of the arguments, which anyone can read
		path, argv = program.Shell, []string{program.Shell, "-c", `eval "$BATON_INTERNAL_SH"`}
		env = append(env, "BATON_INTERNAL_SH=unset BATON_INTERNAL_SH; "+script)
	}
	env = slices.DeleteFunc(env, func(entry string) bool { return strings.HasPrefix(entry, "PWD=") })
	return k.spawn(user, path, argv, &os.ProcAttr{Dir: t.Dir, Env: env, Sys: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}})
}

func (k *keeper) spawn(user *account.Account, path string, argv []string, attr *os.ProcAttr) error {
	null, err := os.Open(os.DevNull)
	if err != nil {
		return err
	}
	defer null.Close()
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer w.Close()
	_ = w.Chmod(0o622) // /dev/stdout opens the pipe anew, perhaps as another user
	attr.Files = []*os.File{null, w, w}
	child, err := user.Spawn(argv, path, attr)
	if err != nil {
		return err
	}
	k.child = child.Pid
	go k.logOutput(bufio.NewReaderSize(r, maxLine))
	return nil
}

// logOutput never holds the program up. A line that is too long is logged in pieces.
func (k *keeper) logOutput(r *bufio.Reader) {
	defer close(k.logged)
	for {
		text, _, err := r.ReadLine()
		if err != nil {
			return
		}
		if line := printable.Clean(string(text), maxLine); line != "" {
			k.lastLine.Store(&line)
			k.log.Info("output: " + line)
		}
	}
}

func (k *keeper) keep(stops <-chan os.Signal) {
	exited, allGone, batonGone := make(chan unix.WaitStatus, 1), make(chan struct{}), make(chan struct{})
	go k.reap(exited, allGone)
	go func() {
		defer close(batonGone)
		_, _ = os.NewFile(lifelineFD, "lifeline").Read(make([]byte, 1))
	}()
	how := "it was told to stop"
	select {
	case status := <-exited:
		k.killAll()
		k.awaitOutput()
		how = k.describe(status)
		k.log.Warn(how)
	case <-stops: // whoever asked sends SIGKILL when its patience ends
		terminate()
		select {
		case <-allGone:
		case <-batonGone:
			k.killAfterGrace(allGone)
		}
	case <-batonGone:
		how = "it ended with baton"
		k.log.Warn("baton is gone, so its process is ended")
		terminate()
		k.killAfterGrace(allGone)
	}
	<-allGone
	k.record.noteExit(how)
	k.awaitOutput()
}

// terminate signals the keeper's own group, since a shell passes no signal on.
func terminate() { _, _ = unix.Kill(0, unix.SIGTERM), unix.Kill(0, unix.SIGCONT) }

func (k *keeper) killAfterGrace(allGone <-chan struct{}) {
	select {
	case <-allGone:
	case <-time.After(orphanGrace):
		k.killAll()
	}
}

func (k *keeper) killAll() {
	ctx, cancel := context.WithTimeout(context.Background(), proc.DeathWait)
	defer cancel()
	for _, p := range proc.Members(k.family.Leader) { // also those that have shed the mark
		if p.PID != k.family.Leader {
			_ = unix.Kill(p.PID, unix.SIGKILL)
		}
	}
	k.family.Kill(ctx)
}

// reap collects the program, and each descendant that has lost its parent.
func (k *keeper) reap(exited chan<- unix.WaitStatus, allGone chan<- struct{}) {
	defer close(allGone)
	for {
		var status unix.WaitStatus
		switch pid, err := unix.Wait4(-1, &status, 0, nil); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return
		case pid == k.child:
			k.child = 0
			exited <- status
		}
	}
}

// awaitOutput gives up on a pipe that was handed to a stranger.
func (k *keeper) awaitOutput() {
	select {
	case <-k.logged:
	case <-time.After(diskWait):
	}
}

func (k *keeper) describe(status unix.WaitStatus) string {
	how := fmt.Sprintf("it ended with exit %d", status.ExitStatus())
	if status.Signaled() {
		how = fmt.Sprintf("it was killed by signal %d (%s)", status.Signal(), unix.SignalName(status.Signal()))
	}
	if line := k.lastLine.Load(); line != nil {
		how += ": " + printable.Cut(*line, hooks.MaxLastWords)
	}
	return how
}
