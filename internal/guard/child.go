package guard

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/pid1"
)

// stopGrace is how long a guard may be stopped before it is killed. When a whole
// host's processes are stopped or continued, they are not all signalled at one instant.
const stopGrace = 50 * time.Millisecond

// child is a running guard process.
type child struct {
	cmd   *exec.Cmd
	link  *net.UnixConn
	ended chan struct{}
	fate  string // set once ended
}

func startChild(deadlines *sharedDeadlines, life lifeline) (*child, *conn[request, reply], error) {
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, nil, err
	}
	defer theirs.Close()
	link, err := newConn[request, reply](ours)
	if err != nil {
		return nil, nil, err
	}
	cmd := &exec.Cmd{
		// This very program, even if an upgrade has since replaced its file.
		Path: "/proc/self/exe", Args: []string{pid1.GuardName}, Dir: "/",
		Env:    append(os.Environ(), marker+"=1", "GOMAXPROCS=1"),
		Stderr: os.Stderr, ExtraFiles: []*os.File{theirs, life.held, life.watched},
		// Out of reach of a signal to the supervisor's process group.
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	if deadlines != nil {
		cmd.Env, cmd.ExtraFiles = append(cmd.Env, marker+"="+withDeadlines), append(cmd.ExtraFiles, deadlines.file)
	}
	if err := cmd.Start(); err != nil {
		link.socket.Close()
		return nil, nil, err
	}
	c := &child{cmd: cmd, link: link.socket, ended: make(chan struct{})}
	go c.watch()
	return c, link, nil
}

// kill hangs up too. The guard's end of the link stays open while one of its
// threads is stuck in the kernel, or a child of its own is stuck before its exec.
func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.link.CloseRead()
}

// watch reaps the guard, and kills it first if it is stopped: a frozen guard
// guards nothing, and would act on old news when it woke.
func (c *child) watch() {
	defer close(c.ended)
	for c.stopped(0) {
		if time.Sleep(stopGrace); c.stopped(unix.WNOHANG) {
			c.fate = "it was stopped by a signal"
			break
		}
	}
	c.kill()
	_ = c.cmd.Wait()
	if c.fate == "" {
		c.fate = c.cmd.ProcessState.String()
	}
}

// stopped waits, unless told not to, for the guard to stop or end, and reports whether it is stopped.
func (c *child) stopped(options int) bool {
	const cldStopped = 5
	for {
		var info unix.Siginfo
		err := unix.Waitid(unix.P_PID, c.cmd.Process.Pid, &info, unix.WEXITED|unix.WSTOPPED|unix.WNOWAIT|options, nil)
		if !errors.Is(err, unix.EINTR) {
			return err == nil && info.Code == cldStopped
		}
	}
}
