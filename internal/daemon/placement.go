package daemon

import (
	"context"

	"baton/internal/core"
)

func (s *Service) askPlacement(o core.AskPlacement) {
	service := s.cfg.Service
	s.aside(func() {
		choice := s.shared.mirror.choose(service, o.Lost)
		s.post(core.Placed{Term: o.Term, Ranked: choice.Ranked, Full: choice.Full})
	})
}

func (s *Service) confirmRoom(o core.ConfirmRoom) {
	node, needs, capacity := s.cfg.Node, s.cfg.Resources, s.cfg.Capacity
	s.workers.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
		defer cancel()
		fits, err := s.store.HasRoom(ctx, node, needs, capacity)
		s.post(core.RoomConfirmed{Term: o.Term, Fits: fits, Err: err})
	})
}

// poolChanged tells the core if the node's room for the service has come or gone.
func (s *Service) poolChanged() {
	s.do(func() {
		limited := s.cfg.Resources.Memory != 0 && s.cfg.Capacity.Memory != 0
		if full := limited && !s.shared.mirror.hasRoom(s.cfg.Service, s.cfg.Node, s.cfg.Resources, s.cfg.Capacity); full != s.full {
			s.full = full
			s.step(core.RoomChanged{Full: full})
		}
	})
}
