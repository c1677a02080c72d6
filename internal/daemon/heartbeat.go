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
	if s.ctx.Err() != nil {
		return
	}
	hints := s.addressHints()
	s.workers.Go(func() {
		address := s.shared.udp.Advertise(s.ctx, hints)
		s.do(func() {
			if s.ctx.Err() != nil {
				return
			}
			if address.IsValid() && address != s.advertised {
				s.advertised = address
				s.routeDuty()
				s.step(core.Reconfigured{Config: s.coreConfig()})
			}
			time.AfterFunc(wait, func() { s.do(func() { s.advertise(min(2*wait, advertiseLater)) }) })
		})
	})
}

func (s *Service) addressHints() heartbeat.Hints {
	hints := heartbeat.Hints{Endpoints: s.cfg.Etcd.Endpoints, Interface: s.cfg.VIP.Interface}
	for _, name := range s.address.advice.survey.Interfaces {
		hints.Interface = name
	}
	for _, prefix := range s.cfg.VIP.Addresses {
		hints.Floating = append(hints.Floating, prefix.Addr())
	}
	for _, a := range s.inForce {
		hints.Floating = append(hints.Floating, a.Prefix.Addr())
	}
	return hints
}
