package gate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// failurePause keeps a socket that fails each time from taking a core.
const failurePause = time.Second

// watchers are the gates that want to hear of changes.
type watchers struct {
	mu    sync.Mutex
	gates map[*Gate]struct{}
}

func (w *watchers) add(g *Gate) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.gates == nil {
		w.gates = map[*Gate]struct{}{}
	}
	w.gates[g] = struct{}{}
}

func (w *watchers) remove(g *Gate) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.gates, g)
}

func (w *watchers) tell(affected func(Name) bool) {
	var calls []func()
	w.mu.Lock()
	for g := range w.gates {
		if g.onFlush != nil && affected(g.name) {
			calls = append(calls, g.onFlush)
		}
	}
	w.mu.Unlock()
	for _, call := range calls {
		call()
	}
}

// A monitor hears of the changes that others make to nftables. The library's
// own has no filter, and ends at the first overrun.
type monitor struct {
	socket *netlink.Conn
	closed chan struct{}
}

func startMonitor(ownPortID uint32, w *watchers) (*monitor, error) {
	socket, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, fmt.Errorf("watch nftables: %w", err)
	}
	filter, err := othersChanges(ownPortID)
	if err == nil {
		err = errors.Join(socket.SetBPF(filter), socket.JoinGroup(unix.NFNLGRP_NFTABLES))
	}
	if err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("watch nftables: %w", err)
	}
	m := &monitor{socket, make(chan struct{})}
	go m.listen(w)
	return m, nil
}

// othersChanges drops the news of our own batches, and the message that ends each batch.
// One datagram never mixes batches.
func othersChanges(ownPortID uint32) ([]bpf.RawInstruction, error) {
	const typeAt, portIDAt = 4, 12
	// A filter loads in network order, and netlink writes in the host's.
	own := binary.BigEndian.Uint32(native32(ownPortID))
	endOfBatch := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, uint16(messageType(unix.NFT_MSG_NEWGEN))))
	return bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: portIDAt, Size: 4},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: own, SkipTrue: 3},
		bpf.LoadAbsolute{Off: typeAt, Size: 2},
		bpf.JumpIf{Cond: bpf.JumpEqual, Val: uint32(endOfBatch), SkipTrue: 1},
		bpf.RetConstant{Val: ^uint32(0)},
		bpf.RetConstant{Val: 0},
	})
}

func (m *monitor) close() {
	close(m.closed)
	_ = m.socket.Close()
}

func (m *monitor) listen(w *watchers) {
	for {
		messages, err := m.socket.Receive()
		select {
		case <-m.closed:
			return
		default:
		}
		changed := map[Name]bool{}
		for _, message := range messages {
			changed[Name(tableOf(message))] = true
		}
		if err != nil {
			// After an overrun, the kernel drops news without a word until the queue is empty.
			discardQueued(m.socket)
		}
		w.tell(func(name Name) bool { return err != nil || changed[name] })
		if err != nil && !errors.Is(err, unix.ENOBUFS) {
			time.Sleep(failurePause)
		}
	}
}
