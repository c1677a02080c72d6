package sim

import (
	"cmp"
	"fmt"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// recoveryLimit leaves room for the longest back-off, twice over.
const recoveryLimit = 150 * time.Second

// Random runs the schedule that the seed stands for: a group with random
// settings, a burst of faults, then none. Tracing does not change what happens.
func Random(seed uint64, tracing bool) Result {
	w := newWorld(seed, tracing)
	w.operated = w.oneIn(2)
	if w.oneIn(3) {
		template := pick(w, templates...)
		w.randomGroup(template.nodes, template.tune)
		timings := w.hosts[0].Timings
		template.write(scheduler{w, timings.FailoverTimeout, timings.LeaseTTL})
		w.runUntil(w.randomFaults(w.intn(4)))
	} else {
		w.randomGroup(2, func(*settings) {})
		w.runUntil(w.randomFaults(3 + w.intn(10)))
	}
	if w.broken == nil {
		w.log("*", "heal")
		w.audit.healed = true
		w.heal()
		w.awaitRest()
	}
	return w.result()
}

func (w *world) randomGroup(least int, tune func(*settings)) {
	group := defaults("")
	group.Timings = w.randomTimings()
	group.hookTimeout = pick(w, 300*ms, 300*ms, time.Second)
	group.hookTime = pick(w, 5*ms, group.hookTimeout/2)
	group.Fencing.Wait, group.Deadman, group.ClusterDeadman = group.hookTimeout, 2*time.Second, pick(w, 100*ms, time.Second)
	group.AddressBeforeHook, group.Probe = w.oneIn(4), !w.oneIn(6)
	group.noARP = w.oneIn(8)
	switch w.intn(8) {
	case 0:
		group.hooks, group.Fencing.Wait = false, 0
	case 1, 2:
		group.Addresses = ""
	}
	if group.hooks && w.oneIn(3) {
		group.Takeover = record.TakeoverInSync
	}
	group.heartbeats = !w.oneIn(6)
	w.randomPool(&group)
	if w.operated {
		w.randomPolicies(&group)
	}
	group.Gated, group.StartsAhead = w.oneIn(4), group.hooks && w.oneIn(6)
	tune(&group)
	fencing, mixed, differ := w.intn(4), w.oneIn(5), w.oneIn(6)
	size := max(least, pick(w, 2, 2, 2, 3, 3, 3, 3, 4, 4, 5))
	for i := range size {
		s := group
		s.Node, s.Priority = "abcde"[i:i+1], pick(w, 0, 0, 0, 1)
		s.WitnessOnly = i > 0 && w.oneIn(8)
		s.ChecksActive = w.oneIn(2)
		s.ChecksStandby = s.ChecksActive
		if mixed {
			s.Timings, s.heartbeats, fencing = w.randomTimings(), !w.oneIn(4), w.intn(4)
			s.Gated = s.Gated && !w.oneIn(4)
		}
		s.Gated = s.Gated && s.Timings.FailoverTimeout >= leastGated
		if differ {
			s.Takeover = pick(w, record.TakeoverAny, onlyIf(s.hooks, record.TakeoverInSync))
			s.Takeover = cmp.Or(s.Takeover, record.TakeoverOnDemand)
			s.Addresses = onlyIf(s.Addresses != "", pick[addressSet](w, 1, 1, 2, 3).names())
		}
		s.CanFence = s.hooks && fencing == 0
		if s.hooks && fencing == 1 {
			s.watchdogTimeout = pick(w, 500*ms, time.Second)
		}
		s.load, s.AppVersion = w.intn(3), onlyIf(s.TakesData && w.oneIn(6), "2")
		if s.HasPosition {
			s.position, _ = record.ParseNumber(pick(w, "1", "2", "3"))
		}
		w.addHost(s)
		if w.tracing {
			w.log(s.Node, fmt.Sprintf("%s; its clock is off by %+.1f%%", s.describe(), float64(w.hosts[i].drift)/10))
		}
		w.after(w.between(0, 20*ms), w.hosts[i].ensureRunning)
	}
}

func (w *world) randomPolicies(s *settings) {
	s.FailsBack, s.FailbackAfter = w.oneIn(3), pick(w, 0, 500*ms, 2*time.Second)
	s.restartHook, s.MaxRestart = s.hooks && w.oneIn(2), w.intn(3)
	s.LimitsRelocation, s.MaxRelocate = w.oneIn(3), w.intn(2)
	s.KeepsWhenAllUnfit, s.watchesProcess, s.Rise = w.oneIn(3), w.oneIn(3), pick(w, 1, 1, 1, 3)
	s.HasPosition, s.onShutdown = w.oneIn(4), pick(w, shutdownPolicies...)
}

func (w *world) randomArguments(scale time.Duration) arguments {
	args := arguments{hook: pick(w, allHooks...), span: w.between(0, pick(w, scale/8, scale/3, scale)).Truncate(ms)}
	args.state, args.off = pick(w, requestedStates...), w.oneIn(5)
	args.setting, args.value = w.randomChange()
	return args
}

// randomTimings are seldom fast, because heartbeats are most of a schedule's cost.
func (w *world) randomTimings() record.Timings {
	t := record.Timings{FailoverTimeout: pick(w, time.Second, time.Second, 1500*ms, 2*time.Second), Grace: record.Unlimited}
	if w.oneIn(40) {
		t.FailoverTimeout = pick(w, 100*ms, 300*ms, 300*ms, 500*ms)
	}
	t.LeaseTTL = max(t.FailoverTimeout, pick(w, 0, 2*time.Second, 2*time.Second, 3*time.Second))
	if w.oneIn(4) {
		t.Grace = pick(w, 0, 500*ms, 2*time.Second)
	}
	return t
}

// randomFaults returns when they are over. They come in clusters, and each
// schedule favours a few kinds, since the deep bugs take several at once.
func (w *world) randomFaults(count int) time.Duration {
	timings := w.hosts[0].Timings
	scale := timings.FailoverTimeout + timings.LeaseTTL
	favourites := [...]*fault{w.randomFault(), w.randomFault(), w.randomFault()}
	at := pick(w, 0, timings.FailoverTimeout/5, timings.FailoverTimeout/2, timings.FailoverTimeout)
	first := at
	for range count {
		at += pick(w, 0, w.between(0, 20*ms), w.between(0, scale/8), w.between(0, scale/2))
		s := step{fault: w.randomFault(), aim: pick(w, atOnce, atOnce, atOnce, atWrite, atWrite, atHook)}
		if w.oneIn(2) {
			s.fault = pick(w, favourites[:]...)
		}
		s.target = target{w: w, peer: pick(w, w.hosts...), arguments: w.randomArguments(scale)}
		if w.oneIn(3) {
			s.hook = core.BecomeStandby
		} else if w.hosts[0].TakesData && w.oneIn(2) {
			s.hook = core.DataChanged
		}
		s.lasts = pick(w, 0, w.between(ms, scale/8), w.between(ms, scale/2), w.between(scale/4, scale*3/2))
		w.schedule(at, do(func() { w.launch(s) }))
	}
	if w.oneIn(12) {
		lostAt := w.between(first, at)
		w.schedule(w.between(0, lostAt), do(step{fault: findFault("etcd-backup"), target: target{w: w}}.take))
		w.schedule(lostAt, do(step{fault: findFault(pick(w, "etcd-wipe", "etcd-restore", "etcd-recover")), target: target{w: w}}.take))
	}
	end := max(at, w.lastFault) + w.between(scale/4, scale*3/2)
	w.randomClients(end)
	return end
}

func (w *world) randomFault() *fault {
	faults, total := failures, 0
	if w.operated && w.oneIn(2) {
		faults = commands
	}
	for i := range faults {
		total += faults[i].weight
	}
	i := 0
	for n := w.intn(total); n >= faults[i].weight; i++ {
		n -= faults[i].weight
	}
	return &faults[i]
}

// launch picks a step's victim, more often than not the holder.
func (w *world) launch(s step) {
	if s.aim == atOnce || w.oneIn(4) {
		s.host = pick(w, w.hosts...)
		if t := w.etcd.records.Term; t != nil && w.oneIn(2) {
			s.host = w.host(t.Holder.Node)
		}
	}
	if s.aim == atOnce {
		s.take()
	} else {
		w.aimed = append(w.aimed, s)
	}
}

// awaitRest checks that the group becomes whole, and that nothing happens after that.
func (w *world) awaitRest() {
	// What a fault set going has come to a head within one deadline or deadman.
	var echo time.Duration
	for _, h := range w.hosts {
		echo = max(echo, h.Timings.LeaseTTL, h.Deadman, leastTTL+sweepEvery)
		if w.audit.lost { // a node may doubt a new record for two lifespans
			echo = max(echo, 3*(h.Timings.LeaseTTL+leastTTL))
		}
	}
	healedAt := w.now
	for w.broken == nil {
		w.runUntil(w.now + 250*ms)
		why := w.unrest()
		if w.undoRequests() {
			why = "a request still stands"
		}
		if why == "" && w.now > max(healedAt, w.audit.inFlight)+echo && w.now > w.audit.stirredAt+time.Second {
			break
		}
		if w.now > healedAt+recoveryLimit {
			w.violate(Recovery, fmt.Sprintf("%v after the last fault the group is not at rest; %s", recoveryLimit, why))
		}
	}
	w.audit.mustRest = true
	tail := echo
	if w.oneIn(100) {
		tail = 90 * time.Second // longer than any back-off
	}
	w.runUntil(w.now + tail)
	if why := w.unrest(); why != "" {
		w.violate(QuietTail, why)
	}
}
