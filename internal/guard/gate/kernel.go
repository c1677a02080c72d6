package gate

import (
	"errors"
	"sync"
)

var errClosed = errors.New("the connection to nftables is closed")

// Kernel is a process's connection to nftables, shared by its gates. The zero value connects
// at its first use, in the network namespace of the calling thread.
type Kernel struct {
	mu       sync.Mutex // the kernel, too, takes one batch at a time
	conn     *conn
	monitor  *monitor
	closed   bool
	watchers watchers
}

// Gate returns the gate of that name, and changes nothing. onFlush, which may be nil and must not
// block, is called from any goroutine when someone else may have changed the gate's tables.
func (k *Kernel) Gate(name Name, onFlush func()) *Gate {
	g := &Gate{kernel: k, name: name, onFlush: onFlush, lingering: lingering{}}
	k.watchers.add(g)
	return g
}

// Close ends the connection. Gates stay in the kernel, but a shut one no longer survives a flush.
func (k *Kernel) Close() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.conn != nil {
		k.monitor.close()
		k.conn.close()
	}
	k.conn, k.monitor, k.closed = nil, nil, true
}

func (k *Kernel) do(work func(*conn) error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.closed {
		return errClosed
	}
	if k.conn == nil {
		c, err := dial()
		if err != nil {
			return err
		}
		m, err := startMonitor(c.portID, &k.watchers)
		if err != nil {
			c.close()
			return err
		}
		k.conn, k.monitor = c, m
	}
	return work(k.conn)
}
