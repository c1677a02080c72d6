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
	s.workers.Go(func() {
		for wait := advertiseSoon; ; wait = min(2*wait, advertiseLater) {
			if address := socket.Advertise(s.ctx, hints); address.IsValid() {
				s.do(func() {
					s.advertised = address
					s.step(core.Reconfigured{Config: s.coreConfig()})
				})
			}
			if !sleep(s.ctx, wait) {
				return
			}
		}
	})
}
