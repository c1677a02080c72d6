package demo

import (
	"context"
	"net"
	"sync"
)

// relay passes TCP connections on to one address. While it is held, nothing
// gets through and nobody is told, as with a cut cable.
type relay struct {
	listener net.Listener
	cancel   context.CancelFunc
	wg       sync.WaitGroup

	flow sync.RWMutex // locked for writing while held
	held bool
}

func newRelay(target string) (*relay, error) {
	listener, err := net.Listen("tcp", anyLoopbackPort)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	r := &relay{listener: listener, cancel: cancel}
	r.wg.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := new(net.Dialer).DialContext(ctx, "tcp", target)
			if err != nil {
				near.Close()
				continue
			}
			r.wg.Go(func() { r.pass(ctx, near, far) })
			r.wg.Go(func() { r.pass(ctx, far, near) })
		}
	})
	return r, nil
}

func (r *relay) pass(ctx context.Context, from, to net.Conn) {
	defer to.Close()
	defer context.AfterFunc(ctx, func() { from.Close(); to.Close() })()
	buf := make([]byte, 16<<10)
	for {
		n, readErr := from.Read(buf)
		r.flow.RLock()
		_, writeErr := to.Write(buf[:n])
		r.flow.RUnlock()
		if readErr != nil || writeErr != nil {
			return
		}
	}
}

func (r *relay) hold(held bool) {
	switch {
	case held && !r.held:
		r.flow.Lock()
	case !held && r.held:
		r.flow.Unlock()
	}
	r.held = held
}

func (r *relay) close() error {
	r.cancel()
	r.hold(false)
	err := r.listener.Close()
	r.wg.Wait()
	return err
}
