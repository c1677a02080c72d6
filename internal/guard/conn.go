package guard

import (
	"encoding/json"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

type message interface{ request | reply }

// conn carries JSON messages, and descriptors beside them, over a socket pair.
// Sending never blocks: either end may be frozen, and the other must go on.
type conn[Out, In message] struct {
	socket  *net.UnixConn
	decoder *json.Decoder
	files   []*os.File  // received, and not yet taken
	waiting atomic.Bool // the reader has handled all that it has read

	mu      sync.Mutex
	queue   []frame
	writing bool
}

type frame struct {
	data []byte
	file *os.File
}

func newConn[Out, In message](file *os.File) (*conn[Out, In], error) {
	defer file.Close()
	socket, err := net.FileConn(file)
	if err != nil {
		return nil, err
	}
	unixSocket, ok := socket.(*net.UnixConn)
	if !ok {
		socket.Close()
		return nil, errors.New("the link between supervisor and guard is not a Unix socket")
	}
	c := &conn[Out, In]{socket: unixSocket}
	c.decoder = json.NewDecoder(c)
	return c, nil
}

func socketPair() (*os.File, *os.File, error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "guard"), os.NewFile(uintptr(fds[1]), "supervisor"), nil
}

// send queues a message, with a descriptor if file is not nil. An error shows at the reader.
func (c *conn[Out, In]) send(m Out, file *os.File) {
	data, err := json.Marshal(m)
	if err != nil {
		panic(err) // no message can fail
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.writing && file == nil {
		if data = data[c.tryWrite(data):]; len(data) == 0 {
			return
		}
	}
	c.queue = append(c.queue, frame{data, file})
	if !c.writing {
		c.writing = true
		go c.drain()
	}
}

// tryWrite writes what fits at once, which is nearly always all, and spares a goroutine switch.
func (c *conn[Out, In]) tryWrite(data []byte) (written int) {
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			written, _ = unix.SendmsgN(int(fd), data, nil, nil, unix.MSG_DONTWAIT|unix.MSG_NOSIGNAL)
		})
	}
	return max(written, 0)
}

func (c *conn[Out, In]) drain() {
	for {
		c.mu.Lock()
		frames := c.queue
		c.queue, c.writing = nil, len(frames) > 0
		c.mu.Unlock()
		if len(frames) == 0 {
			return
		}
		for _, f := range frames {
			var rights []byte
			if f.file != nil {
				rights = unix.UnixRights(int(f.file.Fd()))
			}
			if n, _, err := c.socket.WriteMsgUnix(f.data, rights, nil); err == nil && n < len(f.data) {
				_, _ = c.socket.Write(f.data[n:])
			}
		}
	}
}

// Read feeds the decoder, and collects descriptors on the way.
func (c *conn[Out, In]) Read(p []byte) (int, error) {
	var control [64]byte
	c.waiting.Store(true)
	n, controlLen, _, _, err := c.socket.ReadMsgUnix(p, control[:])
	c.waiting.Store(false)
	if err != nil {
		return 0, err
	}
	messages, _ := unix.ParseSocketControlMessage(control[:controlLen])
	for _, m := range messages {
		fds, _ := unix.ParseUnixRights(&m)
		for _, fd := range fds {
			c.files = append(c.files, os.NewFile(uintptr(fd), "host lock"))
		}
	}
	if n == 0 {
		return 0, io.EOF
	}
	return n, nil
}

func (c *conn[Out, In]) receive() (m In, err error) {
	err = c.decoder.Decode(&m)
	return m, err
}

// takeFile returns the oldest descriptor received, or nil.
func (c *conn[Out, In]) takeFile() *os.File {
	if len(c.files) == 0 {
		return nil
	}
	file := c.files[0]
	c.files = c.files[1:]
	return file
}

// behind reports whether messages have arrived that are not handled yet.
func (c *conn[Out, In]) behind() bool {
	unread := 0
	if raw, err := c.socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { unread, _ = unix.IoctlGetInt(int(fd), unix.SIOCINQ) })
	}
	return unread > 0 || !c.waiting.Load()
}
