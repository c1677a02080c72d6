package daemon

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/sys/clock"
	"baton/vip"
)

type addressDriver struct {
	manager *vip.Manager // nil until the service has had a floating address
	// raised and dropped say which order came last. With neither, the addresses are left alone.
	raised, dropped bool
	deadline        core.SetDeadline
	probe           uint64 // counts the orders to probe
	advice          networkAdvice
}

func (a *addressDriver) hold() error {
	switch {
	case a.manager == nil:
		return nil
	case a.deadline.Frozen:
		return a.manager.Pin()
	}
	return a.manager.Hold(a.deadline.Until)
}

// firstSet returns the set that is in force at the start: see core.SetAddresses.
func firstSet(cfg config.Config, inherited core.Inherited) ([]vip.Address, error) {
	configured := preflight.Floating(cfg)
	if inherited.Frozen == 0 {
		return configured, nil
	}
	if inherited.Pinned == "" {
		return nil, nil
	}
	pinned, err := preflight.Pinned(cfg)
	if err != nil {
		return nil, fmt.Errorf("cannot find the addresses that an earlier baton left here: %w", err)
	}
	return describe(inherited.Pinned, configured, pinned), nil
}

func parseIPs(set record.Addresses) (ips []netip.Addr) {
	for _, text := range set.List() {
		if ip, err := netip.ParseAddr(text); err == nil {
			ips = append(ips, ip)
		}
	}
	return ips
}

func setOf(addresses []vip.Address) record.Addresses {
	list := make([]string, len(addresses))
	for i, a := range addresses {
		list[i] = a.Prefix.Addr().String()
	}
	return record.JoinAddresses(list)
}

// describe gives each of set the prefix length and interface of its first mention in known.
func describe(set record.Addresses, known ...[]vip.Address) (addresses []vip.Address) {
	all := slices.Concat(known...)
	for _, ip := range parseIPs(set) {
		a := vip.Address{Prefix: netip.PrefixFrom(ip, ip.BitLen())}
		if i := slices.IndexFunc(all, func(k vip.Address) bool { return k.Prefix.Addr() == ip }); i >= 0 {
			a = all[i]
		}
		addresses = append(addresses, a)
	}
	return addresses
}

func (s *Service) startAddress() {
	if len(s.addresses)+len(s.inForce) > 0 {
		_ = s.manageAddresses() // the process has its sockets already
	}
	s.surveyNetwork()
}

// manageAddresses makes the manager if there is none, and catches it up with the orders so far.
func (s *Service) manageAddresses() error {
	a := &s.address
	if a.manager != nil {
		return nil
	}
	host, err := s.process.addressHost()
	if err != nil {
		return err
	}
	a.manager = host.NewManager(s.inForce, vip.Options{
		Logger:   s.log,
		OnLink:   func(up bool, why string) { s.post(core.LinkChanged{Up: up, Why: why}) },
		OnSurvey: func(survey vip.Survey) { s.do(func() { s.surveyed(survey) }) },
	})
	a.manager.AskWhileHolding(s.cfg.VIP.Probe)
	switch {
	case a.raised:
		return a.hold()
	case a.dropped:
		return a.manager.Drop()
	}
	return nil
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
	a := &s.address
	var err error
	if len(s.inForce) > 0 {
		err = s.manageAddresses()
	}
	if err == nil {
		err = a.hold()
	}
	a.raised, a.dropped = err == nil, err != nil
	s.post(core.AddressRaised{Err: err})
}

func (s *Service) dropAddress(o core.DropAddress) {
	a := &s.address
	var err error
	if a.manager != nil {
		if o.Planned && a.raised {
			a.manager.ResetConnections(a.servesUntil())
		}
		err = a.manager.Drop()
	}
	a.raised, a.dropped = false, true
	s.post(core.AddressDropped{Err: err})
}

func (a *addressDriver) servesUntil() time.Duration {
	if a.deadline.Frozen {
		return core.Never
	}
	return a.deadline.Until
}

func (s *Service) leaveAddress() {
	s.address.dropped = false
	if s.address.manager != nil {
		s.address.manager.Leave()
	}
}

func (s *Service) setProbe(o core.SetProbe) {
	a := &s.address
	a.probe++
	if o.Interval == 0 {
		if a.manager != nil {
			a.manager.StopProbe()
		}
		return
	}
	if err := s.manageAddresses(); err != nil {
		s.post(core.Probed{Sent: clock.Now(), Why: err.Error()})
		return
	}
	order := a.probe
	spec := vip.Probe{Addresses: describe(o.Addresses, s.addresses, s.inForce), Interval: o.Interval, Listen: o.Listen}
	a.manager.StartProbe(spec, func(round vip.ProbeRound) {
		probed := core.Probed{Sent: round.SentAt, Quiet: !round.Answered && round.Err == nil, Blind: round.Blind}
		if round.Answered {
			probed.Why = round.By + " answers"
		} else if round.Err != nil {
			probed.Why = round.Err.Error()
		}
		s.do(func() {
			if order == a.probe {
				s.step(probed)
			}
		})
	})
}

// vips returns the floating addresses as hooks and other members see them.
func (s *Service) vips() []string { return setOf(s.addresses).List() }

// reloadAddress follows a reload, before the guard and the core hear of it.
// The core says when addresses join and leave, but it never sees a prefix length.
func (s *Service) reloadAddress() {
	s.addresses = preflight.Floating(s.cfg)
	s.putInForce(setOf(s.inForce))
	if m := s.address.manager; m != nil {
		m.AskWhileHolding(s.cfg.VIP.Probe)
	}
	s.surveyNetwork()
}

func (s *Service) setAddresses(o core.SetAddresses) {
	s.putInForce(o.Addresses)
	s.updateGuard() // one that has come off may be another service's next
}

func (s *Service) putInForce(set record.Addresses) {
	s.inForce = describe(set, s.addresses, s.inForce)
	if m := s.address.manager; m != nil {
		m.SetAddresses(s.inForce)
	} else if len(s.inForce) > 0 {
		if err := s.manageAddresses(); err != nil {
			s.post(core.LinkChanged{Why: err.Error()})
		}
	}
}

// guardedAddresses are those that the guard takes off: the configured ones, and any that have yet to come off.
func (s *Service) guardedAddresses() []vip.Address {
	guarded, others := slices.Clone(s.addresses), s.inForce
	if m := s.address.manager; m != nil {
		others = slices.Concat(others, m.Leaving())
	}
	for _, a := range others {
		if !slices.ContainsFunc(guarded, func(g vip.Address) bool { return g.Prefix.Addr() == a.Prefix.Addr() }) {
			guarded = append(guarded, a)
		}
	}
	return guarded
}

func (s *Service) closeAddress() {
	if s.address.manager != nil {
		s.address.manager.Close()
	}
}
