package daemon

import (
	"time"

	"baton/internal/core"
	"baton/internal/daemon/heartbeat"
)

// The published address is looked up again and again, because a host may get
// its address after baton has started, or change it.
const (
	advertiseSoon  = time.Second
	advertiseLater = 30 * time.Second
)

func (s *Service) startHeartbeats() {
	socket := s.shared.udp
	if socket == nil {
		return
	}
	s.beats = socket.Join(s.post)
	s.advertise(advertiseSoon)
}

// advertise looks the address up, now and after wait. A timer, because a sleeping goroutine would cost each service a stack.
func (s *Service) advertise(wait time.Duration) {
	s.locate(func() { time.AfterFunc(wait, func() { s.do(func() { s.advertise(min(2*wait, advertiseLater)) }) }) })
}

// locate publishes the address at which the others reach this node, and then calls done.
func (s *Service) locate(done func()) {
	if s.ctx.Err() != nil {
		return
	}
	hints, settings := s.addressHints(), s.cfg.Heartbeat
	s.workers.Go(func() {
		address := s.shared.udp.Advertise(s.ctx, hints)
		s.do(func() {
			if s.ctx.Err() != nil {
				return
			}
			if address.IsValid() && address != s.advertised && settings == s.cfg.Heartbeat {
				s.advertised = address
				s.routeDuty()
				s.step(core.Reconfigured{Config: s.coreConfig()})
			}
			done()
		})
	})
}

func (s *Service) addressHints() heartbeat.Hints {
	hints := heartbeat.Hints{Endpoints: s.cfg.Etcd.Endpoints, Interfaces: s.address.advice.survey.Interfaces}
	if len(hints.Interfaces) == 0 {
		hints.Interfaces = []string{s.cfg.VIP.Interface}
	}
	if !s.cfg.Heartbeat.Off {
		hints.Host, hints.Port = s.cfg.Heartbeat.Advertised()
	}
	for _, prefix := range s.cfg.VIP.Addresses {
		hints.Floating = append(hints.Floating, prefix.Addr())
	}
	for _, a := range s.inForce {
		hints.Floating = append(hints.Floating, a.Prefix.Addr())
	}
	return hints
}
