package web

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"baton/internal/config"
	"baton/internal/status"
	"baton/internal/sys/hostlock"
)

const (
	maxSocketPath  = 107 // sun_path, less its terminator
	maxSocketName  = 80  // leaves room for /proc/self/fd/N/
	maxReportBytes = 8 << 20
	socketTimeout  = 2 * time.Second
)

// ErrNotRunning means that nothing answers on the node's socket.
var ErrNotRunning = errors.New("baton is not running for this service and node on this host")

// Socket answers each connection with the node's own report, as JSON. It reads
// nothing and serves one at a time, so it costs one parked goroutine.
type Socket struct {
	path     string
	listener *net.UnixListener
	closing  chan struct{}
	done     chan struct{}
}

// ListenLocal opens the socket in run_dir. The caller holds the host lock until
// after Close, so a socket that is already there belongs to a dead instance.
func ListenLocal(cfg config.Config, report func() status.Report) (*Socket, error) {
	s := &Socket{path: socketPath(cfg), closing: make(chan struct{}), done: make(chan struct{})}
	_ = os.Remove(s.path) // if it stays, binding says why
	// The file takes its mode from the socket, so it is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, conn syscall.RawConn) error {
		var err error
		failed := conn.Control(func(fd uintptr) { err = syscall.Fchmod(int(fd), 0o600) })
		return errors.Join(failed, err)
	}}
	listener, err := viaShortPath(s.path, func(address string) (net.Listener, error) {
		return private.Listen(context.Background(), "unix", address)
	})
	if err != nil {
		return nil, fmt.Errorf("cannot open the status socket %s: %w", s.path, err)
	}
	s.listener = listener.(*net.UnixListener)
	s.listener.SetUnlinkOnClose(false) // the short path means something else by then
	go s.serve(report)
	return s, nil
}

func (s *Socket) serve(report func() status.Report) {
	defer close(s.done)
	for {
		conn, err := s.listener.Accept()
		if err != nil {
			select {
			case <-s.closing:
				return
			case <-time.After(time.Second): // out of descriptors, say
				continue
			}
		}
		// A failure here is the asker's to report.
		_ = conn.SetDeadline(time.Now().Add(socketTimeout))
		_ = json.NewEncoder(conn).Encode(report())
		conn.Close()
	}
}

// Close removes the socket. s may be nil.
func (s *Socket) Close() {
	if s == nil {
		return
	}
	close(s.closing)
	s.listener.Close()
	<-s.done
	_ = os.Remove(s.path)
}

// AskLocal returns the view of the baton that runs cfg's service and node on
// this host. It needs no etcd, and waits for at most two seconds.
func AskLocal(ctx context.Context, cfg config.Config) (status.Report, error) {
	ctx, cancel := context.WithTimeout(ctx, socketTimeout)
	defer cancel()
	path := socketPath(cfg)
	conn, err := viaShortPath(path, func(address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	})
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return status.Report{}, fmt.Errorf("%w: nothing listens on %s", ErrNotRunning, path)
	case errors.Is(err, fs.ErrPermission):
		return status.Report{}, fmt.Errorf("cannot open %s: %w; run this as the user that baton runs as", path, fs.ErrPermission)
	case err != nil:
		return status.Report{}, fmt.Errorf("cannot ask the local baton at %s: %w", path, err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	var report status.Report
	if err := json.NewDecoder(io.LimitReader(conn, maxReportBytes)).Decode(&report); err != nil {
		return status.Report{}, fmt.Errorf("the local baton gave no report at %s, and may be frozen: %w", path, err)
	}
	return report, nil
}

func socketPath(cfg config.Config) string {
	dir, name := filepath.Split(hostlock.Path(cfg.RunDir, cfg.Service, cfg.Node) + ".sock")
	if len(name) > maxSocketName {
		name = fmt.Sprintf("%.40s@%.16x.sock", name, sha256.Sum256([]byte(name)))
	}
	// A leading @ would name an abstract socket, which has no permissions.
	if !filepath.IsAbs(dir) {
		dir = "./" + dir
	}
	return dir + name
}

// viaShortPath calls open with a name for path that fits a socket address, however deep run_dir is.
func viaShortPath[T io.Closer](path string, open func(address string) (T, error)) (T, error) {
	if len(path) <= maxSocketPath {
		return open(path)
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		var none T
		return none, err
	}
	defer dir.Close()
	return open(fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), filepath.Base(path)))
}
