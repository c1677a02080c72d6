package keepalived

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

// Service is an instance or a sync group, in baton's terms.
type Service struct {
	conf.Place
	Name            string
	Addresses       []Address
	Priority        int
	FailoverTimeout time.Duration
	Failback        config.Limit[time.Duration]
	// Master says that the file calls its host the master.
	Master bool
	// Source is the address of the host that the file was written for, if it gives one.
	Source netip.Addr

	checks  []check
	timing  timing
	notices []notice
}

// NeedsRoot reports whether the service runs a script as a user, which baton's own user may not do.
func (s Service) NeedsRoot() bool {
	return len(s.notices) > 0 || slices.ContainsFunc(s.checks, func(c check) bool { return c.form.Command.User != "" })
}

// service translates head, which is the only member or the members' group.
func (t *translator) service(head *common, members []*instance) Service {
	s := Service{Place: head.Place, Name: head.name, Addresses: t.addresses(members)}
	if len(s.Addresses) == 0 {
		t.note(Changed, head.Place, "there is no address here, so the service only elects a host and runs its scripts")
	}
	t.election(&s, members)
	add := func(c check, ok bool) {
		if !ok {
			return
		}
		if i := slices.IndexFunc(s.checks, func(d check) bool { return reflect.DeepEqual(c.form, d.form) }); i >= 0 {
			s.checks[i].soft = s.checks[i].soft && c.soft
		} else if len(s.checks) <= config.MaxChecks { // one more is enough to be refused
			s.checks = append(s.checks, c)
		}
	}
	for _, in := range members {
		for _, e := range in.tracked {
			add(t.track(s, e, in))
		}
		// keepalived tracks the interface of its adverts, though the addresses be elsewhere.
		add(check{Place: in.deviceAt, form: linkCheck(in.device), timing: polled(0)}, in.deviceAt != conf.Place{} && !s.hasAddressOn(in.device))
		s.notices = append(s.notices, t.notices(&in.common)...)
	}
	if head.isGroup {
		for _, e := range head.tracked {
			add(t.track(s, e, nil))
		}
		s.notices = append(s.notices, t.notices(head)...)
	}
	s.timing = t.shareTiming(s.checks)
	for _, c := range s.checks {
		if c.soft && slices.ContainsFunc(s.notices, func(n notice) bool { return n.state == "active" }) {
			t.note(Changed, c.Place, "if a notify script starts what this checks, no standby will pass. Make that a step of a stack instead, like {systemd: nginx}")
		}
		if c.soft && !s.keepsWhenAllUnfit() {
			t.note(Changed, c.Place, "the service also has a check with no weight, so it stops when this one fails on every host. `when_all_unfit: keep` changes that for both")
		}
	}
	return s
}

func (s Service) keepsWhenAllUnfit() bool {
	return len(s.checks) > 0 && !slices.ContainsFunc(s.checks, func(c check) bool { return !c.soft })
}

// election sets who is active, and when. A group moves only once all its members would, so the most reluctant decides.
func (t *translator) election(s *Service, members []*instance) {
	s.Priority, s.Master, s.Failback = ownerPriority, true, config.Finite(time.Duration(0))
	timeouts, failbacks := make([]time.Duration, len(members)), make([]config.Limit[time.Duration], len(members))
	for i, in := range members {
		timeouts[i], failbacks[i] = t.failoverTimeout(in), t.failback(in)
		s.Priority, s.Master, s.Source = min(s.Priority, in.priority), s.Master && in.master, cmp.Or(s.Source, in.source)
		s.FailoverTimeout = max(s.FailoverTimeout, timeouts[i])
		if s.Failback.Value = max(s.Failback.Value, failbacks[i].Value); !s.Failback.Finite || !failbacks[i].Finite {
			s.Failback = config.Limit[time.Duration]{}
		}
	}
	for i, in := range members {
		if in.priority != s.Priority {
			t.note(Changed, in.Place, "priority: a sync group is one service, which takes its members' lowest, %d", s.Priority)
		}
		if timeouts[i] != s.FailoverTimeout {
			t.note(Changed, in.Place, "advert_int: a sync group is one service, which takes its members' longest wait, %s", s.FailoverTimeout)
		}
		if failbacks[i] != s.Failback {
			t.note(Changed, in.Place, "preemption: a sync group is one service, which moves back only when all its members would")
		}
	}
}

// failoverTimeout leaves out the fraction of an advert that keepalived adds by priority, so that all hosts get the same.
func (t *translator) failoverTimeout(in *instance) time.Duration {
	timeout := time.Duration(cmp.Or(in.adverts, t.adverts, 3)) * cmp.Or(in.advert, time.Second)
	if timeout < config.MinFailoverTimeout {
		t.note(Changed, in.Place, "advert_int: failover_timeout is %s, the least that baton takes", config.MinFailoverTimeout)
	}
	return max(timeout, config.MinFailoverTimeout)
}

func (t *translator) failback(in *instance) config.Limit[time.Duration] {
	noPreempt := in.noPreemptAt != conf.Place{}
	if in.master || in.priority == ownerPriority {
		if noPreempt {
			t.note(Lost, in.noPreemptAt, "nopreempt: state MASTER, or a priority of 255, defeats it in keepalived. To have it, remove failback_after on every host")
		}
		if in.preemptDelay > 0 {
			t.note(Lost, in.delayAt, "preempt_delay: state MASTER, or a priority of 255, defeats it in keepalived. To have it, set failback_after on every host")
		}
		return config.Finite(time.Duration(0))
	}
	if !noPreempt {
		return config.Finite(in.preemptDelay)
	}
	if in.preemptDelay > 0 {
		t.note(Unneeded, in.delayAt, "preempt_delay: it has no effect with nopreempt")
	}
	return config.Limit[time.Duration]{}
}
