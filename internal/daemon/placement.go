package daemon

import (
	"context"
	"sync"
	"sync/atomic"

	"baton/internal/core"
)

func (s *Service) askPlacement(o core.AskPlacement) {
	service := s.cfg.Service
	s.runOffLoop(func() {
		choice := s.shared.poolCache.choose(service, o.Lost)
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

// roomState is whether the node lacks the memory for the service, as the pool's copy last said.
type roomState struct {
	asking sync.Mutex // keeps the answers in order
	full   atomic.Bool
}

// poolChanged tells the core if the node's room for the service has come or gone. It is
// not called from the service's queue, since it may wait behind other services' placements.
func (s *Service) poolChanged() {
	s.room.asking.Lock()
	cfg := s.settings.Load()
	limited := cfg.Resources.Memory != 0 && cfg.Capacity.Memory != 0
	full := limited && !s.shared.poolCache.hasRoom(cfg.Service, cfg.Node, cfg.Resources, cfg.Capacity)
	changed := s.room.full.Swap(full) != full
	s.room.asking.Unlock()
	if changed {
		s.do(func() { s.step(core.RoomChanged{Full: s.room.full.Load()}) })
	}
}
