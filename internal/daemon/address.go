package daemon

import (
	"errors"

	"baton/internal/clock"
	"baton/internal/core"
	"baton/internal/vip"
)

type addressDriver struct {
	manager  *vip.Manager // nil with no floating address
	raised   bool
	deadline core.SetDeadline
}

func (a *addressDriver) hold() error {
	if a.deadline.Frozen {
		return a.manager.Pin()
	}
	return a.manager.Hold(a.deadline.Until)
}

func (s *Service) startAddress() {
	if len(s.addresses) > 0 {
		s.address.manager = s.shared.host.New(s.addresses, vip.Options{
			Logger: s.log,
			OnLink: func(up bool, why string) { s.post(core.LinkChanged{Up: up, Why: why}) },
		})
	}
}

func (s *Service) setDeadline(o core.SetDeadline) {
	s.address.deadline = o
	if s.address.raised {
		// A lifetime that could not be cut would outlast the deadline, so that ends the term too.
		if err := s.address.hold(); err != nil {
			why := "the address's lifetime could not be set: " + err.Error()
			if errors.Is(err, vip.ErrExpired) {
				why = "its deadline passed while baton was stalled"
			}
			s.post(core.GuardTripped{Term: o.Term, Why: why})
			return
		}
	}
	s.hooks.guard.SetDeadline(o)
}

func (s *Service) raiseAddress() {
	err := s.address.hold()
	s.address.raised = err == nil
	s.post(core.AddressRaised{Err: err})
}

func (s *Service) dropAddress(core.DropAddress) {
	s.address.raised = false
	s.post(core.AddressDropped{Err: s.address.manager.Drop()})
}

func (s *Service) setProbe(o core.SetProbe) {
	interval := o.Interval
	if interval == 0 {
		s.address.manager.StopProbe()
		return
	}
	since := clock.Now()
	s.address.manager.StartProbe(interval, func(round vip.ProbeRound) {
		probed := core.Probed{Sent: round.SentAt, Quiet: !round.Answered && round.Err == nil}
		if round.Answered {
			probed.Why = round.By + " answers"
		} else if round.Err != nil {
			probed.Why = round.Err.Error()
		}
		if round.SentAt >= since {
			s.post(probed)
		}
	})
}

// vips returns the floating addresses as hooks and other members see them.
func (s *Service) vips() []string {
	list := make([]string, len(s.addresses))
	for i, a := range s.addresses {
		list[i] = a.Prefix.Addr().String()
	}
	return list
}

// reloadAddress follows a reload, before the guard and the core hear of it.
func (s *Service) reloadAddress() {}

func (s *Service) setAddresses(core.SetAddresses) {}

func (s *Service) leaveAddress() { s.address.manager.Leave() }

// guardedAddresses are those that the guard takes off: the configured ones, and any that have yet to come off.
func (s *Service) guardedAddresses() []vip.Address { return s.addresses }

func (s *Service) closeAddress() {
	if s.address.manager != nil {
		s.address.manager.Close()
	}
}
