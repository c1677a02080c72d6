package sim

import (
	"cmp"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// template is the outline of a schedule that takes too many coincidences to come up
// by chance. Its details are random, and random faults are added to it.
type template struct {
	nodes int // at least
	tune  func(*settings)
	write func(p scheduler)
}

var templates = []template{
	// The holder cannot change its witnesses, and they fall silent in turn.
	{3, func(s *settings) { s.heartbeats, s.Timings.LeaseTTL = true, 3*s.Timings.FailoverTimeout }, func(p scheduler) {
		at := p.timeout
		p.add(at, pick(p.w, "cut-etcd", "delay-writes", "delay-writes", "lose-replies"), holder, 2*p.ttl, 0)
		for range 3 {
			lasts := p.w.between(p.timeout*9/10, p.timeout*3/2)
			p.add(at, "deafen", p.standby(), 0, lasts)
			at += lasts + p.w.between(0, p.timeout/3)
		}
	}},
	// The lock vanishes while etcd is slow, and then somebody loses etcd.
	{2, func(s *settings) { s.heartbeats = false }, func(p scheduler) {
		at := p.w.between(p.ttl/2, p.ttl)
		p.add(p.ttl/8, pick(p.w, "slow-etcd", "slow-etcd", "delay-writes"), p.anyone(), p.w.between(0, p.ttl/2), at)
		p.add(at, pick(p.w, "revoke-lease", "delete-lock"), holder, 0, 0)
		p.add(at+pick(p.w, 0, p.w.between(0, p.ttl/8)), "cut-etcd", p.anyone(), 0, p.w.between(p.ttl, p.ttl*3/2))
	}},
	// Every witness answers late, and then the holder is heard by none of them, nor by etcd.
	{2, func(s *settings) { s.heartbeats = true }, func(p scheduler) {
		delay := p.w.between(p.timeout/8, p.timeout/4)
		for i := 1; i < len(p.w.hosts); i++ {
			p.add(p.timeout, "delay-packets", part(i), delay, 3*p.timeout)
		}
		p.add(2*p.timeout, "cut-etcd", holder, 0, p.ttl)
		p.add(2*p.timeout, "mute", holder, 0, p.ttl)
	}},
	// Packets of one term arrive in the same node's next.
	{2, func(s *settings) { s.heartbeats, s.hookTime = true, 5*ms }, func(p scheduler) {
		delay, slow := p.w.between(p.timeout, 2*p.timeout), p.standby()
		at := delay - p.w.between(0, p.timeout/3)
		p.add(30*ms, "delay-packets", slow, delay, 0)
		p.add(at, "deafen", slow, 0, 0)
		p.add(at, "kill-all", holder, 0, ms)
	}},
	// The holder's address is left to the kernel, and its successor gives up.
	{3, func(s *settings) { s.heartbeats = true }, func(p scheduler) {
		p.add(p.timeout, pick(p.w, "freeze-all", "kill-all"), holder, 0, 0)
		p.add(p.w.between(2*p.timeout, 2*p.timeout+time.Second), pick(p.w, "stop", "lose-carrier", "kill-supervisor"), holder, 0, 0)
	}},
	// The holder fails just as it freezes or thaws.
	{2, func(*settings) {}, func(p scheduler) {
		w := p.w
		lasts := w.between(ms, p.ttl)
		p.add(p.timeout, "pause", holder, 0, lasts)
		at := p.timeout + pick(w, 0, lasts, lasts)
		p.add(at-w.between(0, 2*ms), pick(w, "delay-writes", "freeze-guard", "lose-replies", "lose-hints"), holder, w.between(0, p.ttl), pick(w, 0, p.ttl))
		for range 2 {
			at += w.between(0, pick(w, 8*ms, 50*ms, p.ttl))
			p.add(at, pick(w, "isolate", "kill-all", "kill-supervisor", "freeze-all", "freeze-supervisor", "pause", "fail-hook"), holder, 0, pick(w, 0, p.ttl))
		}
		w.lastFault += p.ttl
	}},
	// An operator gives a frozen holder up, and its baton returns.
	{2, func(*settings) {}, func(p scheduler) {
		p.add(p.timeout, "pause", holder, 0, p.timeout)
		p.add(p.timeout*3/2, pick(p.w, "stop", "kill-all", "power-off"), holder, 0, p.w.between(p.timeout, 4*p.timeout))
		p.add(p.w.between(p.timeout*3/2, 3*p.timeout), "fence", holder, 0, 0)
	}},
	// The settings change under a running term, by reload or by a paused restart, and then the role moves.
	{2, func(*settings) {}, func(p scheduler) {
		w, at := p.w, p.timeout
		if w.oneIn(2) {
			p.add(at, "pause", holder, 0, p.timeout)
			p.add(at+p.timeout/2, "edit-and-restart", holder, 0, 0)
			at += p.timeout
		} else {
			p.add(at-ms, pick(w, "delay-writes", "cut-etcd", "lose-hints", "lose-hints"), holder, p.ttl, p.ttl)
			p.add(at, "reload", holder, 0, 0)
		}
		at += w.between(0, pick(w, 5*ms, p.ttl))
		p.add(at, pick(w, "switchover", "isolate", "isolate", "freeze-all", "kill-supervisor", "power-off"), holder, 0, 2*p.ttl)
	}},
	// The holder's address is left to the kernel, and its successor gains that address by a reload.
	{2, func(s *settings) { s.heartbeats, s.Addresses = true, addressSet(1).names() }, func(p scheduler) {
		p.reload(p.timeout/2, "vip.addresses", "second")
		p.add(2*p.timeout, pick(p.w, "freeze-all", "kill-all"), holder, 0, 0)
		p.reload(3*p.timeout+p.w.between(0, 2*time.Second), "vip.addresses", "both")
	}},
	// The holder's memory of its service goes bit by bit.
	{2, func(*settings) {}, func(p scheduler) {
		for i, fault := range []string{"lose-run-dir", "kill-guard", pick(p.w, "kill-supervisor", "freeze-supervisor", "kill-all")} {
			p.add(p.timeout+time.Duration(i)*p.w.between(30*ms, 100*ms), fault, holder, 0, onlyIf(i == 2, p.ttl))
		}
	}},
	// The holder must demote, and cannot start the hook.
	{2, func(s *settings) { s.heartbeats = true }, func(p scheduler) {
		p.add(p.timeout, "jam-hook", holder, 0, 2*longestDemotion+killLimit)
		p.add(p.timeout+ms, pick(p.w, "switchover", "stop", "lose-carrier"), holder, 0, p.ttl)
	}},
	// The kernel is slow to change the gate, or will not, and then the holder's term ends.
	{2, func(s *settings) { s.Gated = true }, func(p scheduler) {
		w := p.w
		at := p.timeout + w.between(0, p.timeout)
		p.add(at-w.between(0, p.timeout/2), pick(w, "delay-gate", "delay-gate", "break-gate", "flush-gate"), holder, w.between(0, p.timeout), 2*p.ttl)
		p.add(at, pick(w, "fail-hook", "hang-hook", "jam-hook"), holder, 0, 2*p.ttl)
		p.add(at+ms, pick(w, "isolate", "switchover", "kill-supervisor", "kill-all", "freeze-all", "stop", "pause"), holder, 0, pick(w, ms, p.ttl))
	}},
	// The deadline shrinks from the lease to the witnesses' while the kernel is slow, and then the holder is gone.
	{2, func(s *settings) {
		s.Gated, s.heartbeats, s.Timings.LeaseTTL = true, true, 3*s.Timings.FailoverTimeout
	}, func(p scheduler) {
		p.add(p.timeout/10, "delay-gate", holder, p.w.between(0, p.timeout), 2*p.ttl)
		p.add(p.w.between(p.timeout/5, p.timeout), pick(p.w, "kill-all", "freeze-all"), holder, 0, p.ttl)
	}},
	// The holder's address is left to the kernel behind its gate, and its baton comes back with another.
	{2, func(s *settings) { s.Gated, s.heartbeats, s.Addresses = true, true, addressSet(1).names() }, func(p scheduler) {
		row, _ := findSetting("vip.addresses")
		p.add(p.timeout, "kill-all", holder, 0, 0)
		at := 2*p.timeout + p.w.between(0, pick(p.w, 200*ms, time.Second))
		p.addWith(at, "edit-and-restart", p.standby(), arguments{setting: row, value: "second"}, 0)
		if at += p.w.between(100*ms, 700*ms); p.w.oneIn(2) { // it gets the role back, and loses it while that address is still there
			p.add(at, "switchover", holder, 0, 0)
			p.add(at+p.w.between(20*ms, 300*ms), "isolate", holder, 0, p.ttl)
		}
	}},
	// The holder's address is left to the kernel, and its baton is soon back with another, and is given the role.
	{2, func(s *settings) {
		s.heartbeats, s.Addresses, s.Takeover = true, addressSet(1).names(), cmp.Or(onlyIf(s.hooks, record.TakeoverInSync), s.Takeover)
	}, func(p scheduler) {
		row, _ := findSetting("vip.addresses")
		p.add(2*p.timeout, "kill-all", holder, 0, 0)
		at := 2*p.timeout + p.w.between(ms, p.timeout/2)
		p.addWith(at, "edit-and-restart", holder, arguments{setting: row, value: "second"}, 0)
		if p.w.oneIn(2) {
			p.add(at+p.w.between(0, p.timeout), "isolate", holder, 0, p.ttl)
		}
	}},
	// A reload adds a shared disk just as a node takes over.
	{2, func(s *settings) { s.Gated = true }, func(p scheduler) {
		row, _ := findSetting("stack.storage")
		heir, slow := p.standby(), p.w.between(0, p.timeout/4)
		p.add(p.timeout-ms, "delay-writes", heir, slow, p.timeout)
		p.add(p.timeout, "switchover", holder, 0, 0)
		p.addWith(p.timeout+p.w.between(0, slow+20*ms), "reload", heir, arguments{setting: row, value: "true"}, 0)
	}},
	// The service is restarted in place, and its cluster hook may fail afterwards.
	{2, func(s *settings) { s.restartHook, s.MaxRestart = s.hooks, 2 }, func(p scheduler) {
		p.add(p.timeout, pick(p.w, "wedge-service", "wedge-service", "ask-restart"), holder, 0, 0)
		p.w.lastFault += p.ttl + 2*time.Second
	}},
	// A service that reports on its replication loses its mode or a standby. Then a standby is restored as the holder fails.
	{2, func(s *settings) {
		s.reports, s.Takeover = true, cmp.Or(onlyIf(s.hooks, record.TakeoverInSync), s.Takeover)
	}, func(p scheduler) {
		w, at := p.w, 2*p.timeout+time.Second
		pick(w, w.hosts...).staysStalled = w.hosts[0].reportsReplication() && !w.operated
		p.add(w.between(p.timeout, at), pick(w, "forget-mode", "stall-standby"), p.anyone(), 0, pick(w, 0, p.timeout/2))
		if w.oneIn(2) {
			p.add(at, "restore-snapshot", p.standby(), 0, w.between(ms, p.ttl))
			p.add(at+ms, pick(w, "power-off", "stop", "isolate"), holder, 0, 3*p.ttl)
		}
	}},
	// etcd is restored to an earlier holder's term, whose lease it renews at each restart.
	{3, func(s *settings) { s.Takeover = record.TakeoverAny }, func(p scheduler) {
		w, at := p.w, 2*p.timeout
		p.add(p.timeout, "etcd-backup", holder, 0, 0)
		p.add(p.timeout+ms, "stop", holder, 0, 0)
		p.add(at, pick(w, "power-off", "isolate"), holder, 0, 0)
		p.add(at+ms, "etcd-restore", holder, 0, 0)
		for range 6 {
			at += w.between(p.ttl/2, p.ttl+time.Second)
			p.add(at, "etcd-restart", holder, 0, 0)
		}
	}},
}

// part is a host's place when a step is taken: the holder, or so many after it.
type part int

const holder part = 0

type scheduler struct {
	w            *world
	timeout, ttl time.Duration
}

func (p scheduler) standby() part { return part(1 + p.w.intn(len(p.w.hosts)-1)) }

func (p scheduler) anyone() part { return pick(p.w, holder, p.standby()) }

func (p scheduler) add(at time.Duration, name string, who part, span, lasts time.Duration) {
	args := arguments{span: span.Truncate(ms), hook: core.BecomeStandby}
	args.setting, args.value = p.w.randomChange()
	p.addWith(at, name, who, args, lasts)
}

func (p scheduler) reload(at time.Duration, key, value string) {
	row, _ := findSetting(key)
	p.addWith(at, "reload", holder, arguments{setting: row, value: value}, 0)
}

func (p scheduler) addWith(at time.Duration, name string, who part, args arguments, lasts time.Duration) {
	w := p.w
	w.lastFault = max(w.lastFault, at+lasts)
	w.schedule(at, do(func() {
		h := w.hosts[(holderIndex(w.hosts, w.etcd.records.Term)+int(who))%len(w.hosts)]
		step{fault: findFault(name), target: target{w: w, host: h, arguments: args}, lasts: lasts}.take()
	}))
}

func holderIndex(hosts []*host, t *record.Term) int {
	return max(slices.IndexFunc(hosts, func(h *host) bool { return t != nil && h.name == t.Holder.Node }), 0)
}
