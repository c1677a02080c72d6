package netns

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// stageEnv tells a re-executed program which part it plays.
const stageEnv = "NETNS_STAGE"

const (
	stageInit      = "init"      // process 1 of a new PID namespace
	stageContained = "contained" // its child, the real program
	stagePlain     = "plain"     // in a user namespace, with no PID namespace
)

// scratchDir is covered by a private tmpfs in a contained program.
const scratchDir = "/dev/shm"

// reportFd is the pipe on which a re-executed program says whether its set-up worked.
const (
	reportFd = 3
	reportOK = "ok"
)

// unavailable says why this process can make no network namespaces.
func unavailable(cause error) error {
	if errors.Is(cause, syscall.ENOSPC) { // the kernel's word for a limit; no disk is full
		return errors.New("network namespaces are not available: raise the sysctls user.max_net_namespaces and user.max_user_namespaces")
	}
	return fmt.Errorf("network namespaces are not available (%w): run as root, or allow unprivileged user namespaces", cause)
}

// Enter makes New work. Call it first: it runs the program again with the same
// arguments, waits, and exits with that run's status. In the second run it
// returns nil.
//
// Without privileges the second run is root in a user namespace, and its only
// interface is a loopback of its own. Where the kernel allows, it is also in a
// PID namespace, so that no descendant outlives the first run, even after
// SIGKILL. If no namespaces can be made, Enter returns an error that says why.
func Enter() error {
	switch os.Getenv(stageEnv) {
	case stageInit:
		os.Exit(runInit())
	case stagePlain:
		report(prepareNetwork())
		return os.Setenv(stageEnv, "entered")
	case "":
	default:
		return nil
	}
	privileged := probe() == nil
	_ = rerun(stageInit, !privileged) // containers often forbid a new /proc: go on without
	if privileged {
		return nil
	}
	return unavailable(rerun(stagePlain, true))
}

// Main is a TestMain for packages whose tests all need namespaces. Where there
// are none it skips them with the reason, or fails under CI=true.
func Main(m interface{ Run() int }) {
	err := Enter()
	switch {
	case err == nil:
		os.Exit(m.Run())
	case os.Getenv("CI") == "true":
		fmt.Println("FAIL:", err)
		os.Exit(1)
	default:
		fmt.Println("SKIP:", err)
		os.Exit(0)
	}
}

// TempDir returns a folder for scratch files. In a PID namespace made by Enter
// it is in memory and vanishes with the program, however that ends.
func TempDir() string {
	if os.Getenv(stageEnv) == stageContained {
		return scratchDir
	}
	return os.TempDir()
}

func probe() error {
	ns, err := New()
	if err == nil {
		ns.Close()
	}
	return err
}

// rerun returns only if the second run could not be set up.
func rerun(stage string, newUser bool) error {
	runtime.LockOSThread() // the parent-death signal follows this thread
	defer runtime.UnlockOSThread()
	cmd, err := self(stage)
	if err != nil {
		return err
	}
	attr := cmd.SysProcAttr
	if stage == stageInit {
		attr.Cloneflags = unix.CLONE_NEWPID | unix.CLONE_NEWNS
	}
	if newUser {
		attr.Cloneflags |= unix.CLONE_NEWUSER | unix.CLONE_NEWNET
		attr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		attr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
		cmd.Env = append(cmd.Env, ownNetworkEnv+"=1")
	}
	r, w, err := os.Pipe()
	if err != nil {
		return err
	}
	defer r.Close()
	cmd.ExtraFiles = []*os.File{w}
	signals := catchSignals()
	defer func() { signal.Stop(signals); close(signals) }()
	err = cmd.Start()
	w.Close()
	if err != nil {
		return err
	}
	said, _ := io.ReadAll(io.LimitReader(r, 4096))
	if string(said) != reportOK {
		return errors.Join(errors.New(string(said)), cmd.Wait())
	}
	go forward(signals, cmd.Process)
	_ = cmd.Wait() // the status is passed on below
	status, _ := cmd.ProcessState.Sys().(syscall.WaitStatus)
	os.Exit(ExitCode(status))
	return nil
}

// ownNetworkEnv is set when the program was given a network namespace of its own.
const ownNetworkEnv = "NETNS_OWN_NETWORK"

func prepareNetwork() error {
	if os.Getenv(ownNetworkEnv) != "" {
		if _, err := linkUp(&netlink.Handle{}, "lo"); err != nil {
			return err
		}
	}
	return probe()
}

func prepareMounts() error {
	// Slave mounts first, so that nothing below reaches the host.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return err
	}
	if err := unix.Mount("proc", "/proc", "proc", unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, ""); err != nil {
		return err
	}
	program, err := os.Executable()
	if err != nil {
		return err
	}
	// The tmpfs must not hide what the program needs, so those are put back.
	var hidden []*os.File
	for _, path := range []string{filepath.Dir(program), os.TempDir()} {
		if !strings.HasPrefix(path, scratchDir+"/") {
			continue
		}
		dir, err := os.Open(path)
		if err != nil {
			return err
		}
		defer dir.Close()
		hidden = append(hidden, dir)
	}
	err = unix.Mount("tmpfs", scratchDir, "tmpfs", 0, "mode=1777")
	for _, dir := range hidden {
		err = errors.Join(err, os.MkdirAll(dir.Name(), 0o755),
			unix.Mount(fmt.Sprint("/proc/self/fd/", dir.Fd()), dir.Name(), "", unix.MS_BIND, ""))
	}
	return err
}

// runInit is process 1: it starts the real program and reaps orphans. When it
// ends, the kernel kills everything in the namespace.
func runInit() int {
	runtime.LockOSThread()
	syscall.CloseOnExec(reportFd)
	signals := catchSignals()
	cmd, err := self(stageContained)
	if err == nil {
		err = prepareMounts()
	}
	if err == nil {
		err = prepareNetwork()
	}
	if err == nil {
		err = cmd.Start()
	}
	report(err)
	go forward(signals, cmd.Process)
	for {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(-1, &status, 0, nil)
		switch {
		case pid == cmd.Process.Pid:
			return ExitCode(status)
		case err != nil && !errors.Is(err, syscall.EINTR):
			return 1
		}
	}
}

// report tells the first run how the set-up went, and exits if it failed.
func report(err error) {
	pipe := os.NewFile(reportFd, "report")
	defer pipe.Close()
	if err != nil {
		fmt.Fprint(pipe, err)
		os.Exit(1)
	}
	fmt.Fprint(pipe, reportOK)
}

func self(stage string) (*exec.Cmd, error) {
	path, err := os.Executable()
	if err != nil {
		return nil, err
	}
	return &exec.Cmd{
		Path: path, Args: os.Args, Env: append(os.Environ(), stageEnv+"="+stage),
		Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		SysProcAttr: &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL},
	}, nil
}

func catchSignals() chan os.Signal {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	return signals
}

func forward(signals <-chan os.Signal, to *os.Process) {
	for sig := range signals {
		_ = to.Signal(sig) // it may have ended already
	}
}

// ExitCode is the exit status, or 128 plus the fatal signal.
func ExitCode(status syscall.WaitStatus) int {
	if status.Signaled() {
		return 128 + int(status.Signal())
	}
	return status.ExitStatus()
}
