// Package netns makes anonymous network namespaces for tests and the demo.
//
// A namespace has no name in any file system and no link to the outside, so
// the kernel removes it when its last process and socket are gone.
package netns

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const threadNamespace = "/proc/thread-self/ns/net"

// ErrClosed is returned for a namespace that has been closed.
var ErrClosed = errors.New("the network namespace is closed")

// NS is a network namespace whose loopback interface is up.
type NS struct {
	file   *os.File
	handle *netlink.Handle
	// The parent-death signal fires when the forking *thread* ends, so all
	// commands are started by one thread that lives as long as the namespace.
	starts chan func()
	closed chan struct{}
	once   sync.Once
}

// New creates a namespace. It needs privileges: see Enter.
func New() (*NS, error) {
	ns := &NS{starts: make(chan func()), closed: make(chan struct{})}
	err := onThread(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		if ns.file, err = os.Open(threadNamespace); err != nil {
			return err
		}
		if ns.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			return err
		}
		_, err = linkUp(ns.handle, "lo")
		return err
	})
	if err != nil {
		ns.Close()
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	entered := make(chan error, 1) // with room for the result of serving, which nobody reads
	go func() { entered <- onThread(ns.join, func() error { return ns.serveStarts(entered) }) }()
	if err := <-entered; err != nil {
		ns.Close()
		return nil, fmt.Errorf("enter a network namespace: %w", err)
	}
	return ns, nil
}

func (ns *NS) serveStarts(entered chan<- error) error {
	entered <- nil
	for {
		select {
		case start := <-ns.starts:
			start()
		case <-ns.closed:
			return nil
		}
	}
}

// Do runs f inside the namespace. Sockets that f opens stay there and can be
// used from anywhere; goroutines that f starts are outside. f runs on a
// goroutine of its own, so it must not call t.Fatal.
func (ns *NS) Do(f func() error) error { return onThread(ns.join, f) }

// Open is Do for a function that opens something, such as a socket.
func Open[T any](ns *NS, open func() (T, error)) (opened T, err error) {
	err = ns.Do(func() (err error) {
		opened, err = open()
		return err
	})
	return opened, err
}

// Netlink returns a routing netlink handle for the namespace. Close closes it.
func (ns *NS) Netlink() *netlink.Handle { return ns.handle }

// Fd returns the namespace's file descriptor, valid until Close.
func (ns *NS) Fd() int { return int(ns.file.Fd()) }

// Start starts cmd inside the namespace. The process is killed if this program dies.
func (ns *NS) Start(cmd *exec.Cmd) error {
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	started := make(chan error, 1)
	select {
	case ns.starts <- func() { started <- cmd.Start() }:
		return <-started
	case <-ns.closed:
		return ErrClosed
	}
}

// Close lets go of the namespace. End its processes first: they keep it alive.
func (ns *NS) Close() {
	ns.once.Do(func() {
		close(ns.closed)
		if ns.handle != nil {
			ns.handle.Close()
		}
		ns.file.Close() // which a nil file allows
	})
}

// Veth joins two namespaces with a veth pair, sets both ends up and returns them.
func Veth(a *NS, nameA string, b *NS, nameB string) (inA, inB netlink.Link, err error) {
	pair := netlink.NewVeth(netlink.NewLinkAttrs())
	pair.Name, pair.PeerName, pair.PeerNamespace = nameA, nameB, netlink.NsFd(b.Fd())
	if err := a.handle.LinkAdd(pair); err != nil {
		return nil, nil, fmt.Errorf("create the veth pair %s and %s: %w", nameA, nameB, err)
	}
	if inA, err = linkUp(a.handle, nameA); err != nil {
		return nil, nil, err
	}
	inB, err = linkUp(b.handle, nameB)
	return inA, inB, err
}

func (ns *NS) join() error {
	select {
	case <-ns.closed:
		return ErrClosed
	default:
		return unix.Setns(ns.Fd(), unix.CLONE_NEWNET)
	}
}

// onThread runs f on a thread that move has put into another namespace. The
// thread is then moved back rather than ended, because its end would kill
// every child that it ever forked with a parent-death signal.
func onThread(move, f func() error) error {
	result := make(chan error, 1)
	go func() {
		err := errors.New("the function ended its goroutine inside the namespace")
		defer func() { result <- err }()
		runtime.LockOSThread()
		home, failed := os.Open(threadNamespace)
		if failed == nil {
			defer home.Close()
			failed = move()
		}
		if failed != nil {
			runtime.UnlockOSThread()
			err = failed
			return
		}
		err = f()
		// A thread that cannot go home stays locked, and the runtime discards it.
		if unix.Setns(int(home.Fd()), unix.CLONE_NEWNET) == nil {
			runtime.UnlockOSThread()
		}
	}()
	return <-result
}

func linkUp(h *netlink.Handle, name string) (netlink.Link, error) {
	link, err := h.LinkByName(name)
	if err == nil {
		err = h.LinkSetUp(link)
	}
	if err != nil {
		return nil, fmt.Errorf("set %s up: %w", name, err)
	}
	return link, nil
}
