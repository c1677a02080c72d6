package daemon

import (
	"time"

	"baton/internal/core"
	"baton/internal/witness"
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
	hints := witness.Hints{Endpoints: s.cfg.Etcd.Endpoints}
	for _, a := range s.addresses {
		hints.Interface = a.Interface
	}
	for _, prefix := range s.cfg.VIP.Addresses {
		hints.Floating = append(hints.Floating, prefix.Addr())
	}
	s.advertise(hints, advertiseSoon)
}

// advertise looks the address up, now and after wait. A timer, because a sleeping goroutine would cost each service a stack.
func (s *Service) advertise(hints witness.Hints, wait time.Duration) {
	if s.ctx.Err() != nil {
		return
	}
	s.workers.Go(func() {
		address := s.shared.udp.Advertise(s.ctx, hints)
		s.do(func() {
			if s.ctx.Err() != nil {
				return
			}
			if address.IsValid() && address != s.advertised {
				s.advertised = address
				s.step(core.Reconfigured{Config: s.coreConfig()})
			}
			time.AfterFunc(wait, func() { s.do(func() { s.advertise(hints, min(2*wait, advertiseLater)) }) })
		})
	})
}
