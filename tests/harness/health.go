package harness

import (
	"errors"
	"net"

	"baton/internal/sim/lab"
)

// Nodes check these TCP ports on their own hosts. Commands, ten a second on
// every node, would keep a small machine busy with forking.
const (
	activeCheck  = "127.0.0.1:7101"
	standbyCheck = "127.0.0.1:7102"
)

// SetFit turns both of the node's health checks good or bad. It survives restarts
// and power-offs. For a command check, set "health.active" to a Script, and "health.standby" to nil.
func (n *Node) SetFit(fit bool) { n.g.t.Helper(); n.SetFitness(fit, fit) }

// SetFitness sets the two verdicts apart.
func (n *Node) SetFitness(active, standby bool) {
	n.g.t.Helper()
	n.g.Note("%s: fit to be active %t, fit to be standby %t", n, active, standby)
	n.g.Must(n.health.set(n.Host, active, standby))
}

type healthSwitch struct{ active, standby port }

func (s *healthSwitch) set(h *lab.Host, active, standby bool) error {
	return errors.Join(s.active.set(h, activeCheck, active), s.standby.set(h, standbyCheck, standby))
}

func (s *healthSwitch) close() { s.active.close(); s.standby.close() }

type port struct{ listener net.Listener }

func (p *port) set(h *lab.Host, address string, open bool) error {
	if !open {
		p.close()
	}
	if !open || p.listener != nil {
		return nil
	}
	listener, err := h.Listen(address)
	if err != nil {
		return err
	}
	p.listener = listener
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			conn.Close()
		}
	}()
	return nil
}

func (p *port) close() {
	if p.listener != nil {
		p.listener.Close()
		p.listener = nil
	}
}
