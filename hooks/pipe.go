package hooks

import (
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/proc"
	"baton/internal/sys/program"
)

// stream carries one of a command's outputs to a sink that never blocks.
type stream struct {
	r, w *os.File
	sink func([]byte)
	buf  []byte
	done chan struct{}
}

func newStream(sink func([]byte)) (*stream, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, fmt.Errorf("cannot make a pipe for its output: %w", err)
	}
	s := &stream{r: r, w: w, sink: sink, buf: make([]byte, 4096), done: make(chan struct{})}
	go func() {
		defer close(s.done)
		for {
			n, err := r.Read(s.buf)
			sink(s.buf[:n])
			if err != nil {
				return
			}
		}
	}()
	return s, nil
}

// finish collects what has been written so far, without waiting for end of
// file: a daemon may hold the pipe for months. Such a pipe goes to a drainer.
func (s *stream) finish() error {
	_ = s.w.Close()
	_ = s.r.SetReadDeadline(time.Now())
	<-s.done
	defer s.r.Close()
	conn, err := s.r.SyscallConn()
	if err != nil {
		return err
	}
	ended := false
	if err := conn.Control(func(fd uintptr) {
		if ended = s.readBuffered(int(fd)); !ended {
			err = unix.SetNonblock(int(fd), false)
		}
	}); err != nil {
		return err
	}
	if ended || err != nil {
		return err
	}
	return startDrainer(s.r)
}

// readBuffered reads at most one pipeful, so that a chatty daemon cannot keep
// it going, and reports whether every writer has gone.
func (s *stream) readBuffered(fd int) bool {
	left, err := unix.FcntlInt(uintptr(fd), unix.F_GETPIPE_SZ, 0)
	if err != nil {
		left = 1 << 20
	}
	for left >= 0 {
		n, err := unix.Read(fd, s.buf)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return false
		case n == 0:
			return true
		}
		s.sink(s.buf[:n])
		left -= n
	}
	return false
}

// The drainer must last exactly as long as the writers, or they die of
// SIGPIPE. So it is nobody's child and ignores requests to stop.
const drainScript = `trap '' HUP INT TERM; { command -v cat && exec cat; while read -r _; do :; done; } <&3 3<&- &`

func startDrainer(pipe *os.File) error {
	null, err := os.OpenFile(os.DevNull, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	p, err := proc.Spawn([]string{program.Shell, "-c", drainScript, "baton-drain"}, program.Shell, &os.ProcAttr{
		Dir:   "/",
		Env:   []string{"PATH=" + program.DefaultPath},
		Files: []*os.File{null, null, null, pipe},
		Sys:   &syscall.SysProcAttr{Setsid: true},
	})
	if err != nil {
		return err
	}
	state, err := p.Wait()
	if err == nil && !state.Success() {
		err = errors.New(state.String())
	}
	return err
}
