package sim

import (
	"net/netip"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/vip"
)

// settings are one node's configuration.
type settings struct {
	core.Config
	heartbeats bool
	// hooks is false for a group that has only an address, and so no service to model.
	hooks       bool
	hookTime    time.Duration // the longest that a sound hook takes
	hookTimeout time.Duration

	watchdogTimeout time.Duration // the device's
	restartHook     bool
	load            int // how many other services of the pool the host runs
	position        record.Number
	onShutdown      config.OnShutdown
}

const floatingAddress record.Addresses = "192.0.2.100"

// defaults are baton's own, for a node with an address, a health check and hooks.
func defaults(name string) settings {
	s := settings{heartbeats: true, hooks: true, hookTime: 100 * ms, hookTimeout: 10 * time.Second}
	s.Node, s.Takeover, s.Addresses, s.Probe = name, record.TakeoverAny, floatingAddress, true
	s.Timings = record.Timings{FailoverTimeout: 2500 * ms, LeaseTTL: 5 * time.Second, Grace: record.Unlimited}
	s.Fencing.Wait, s.MaxRestart, s.onShutdown = s.hookTimeout, 1, config.ShutdownFailover
	s.Pooled = true
	s.ChecksActive, s.ChecksStandby, s.Deadman, s.ClusterDeadman = true, true, 5*time.Second, 5*time.Second
	return s
}

// hostSet has a bit for each host.
type hostSet uint8

// host is a machine: its clock, its kernel, its run_dir and the user's service.
type host struct {
	w    *world
	name string
	bit  hostSet
	udp  netip.AddrPort
	settings
	troubles

	on            bool
	origin, drift time.Duration // drift is in thousandths
	address       bool
	lifetime      *timer
	watchdog      watchdog

	id         record.Instance // in run_dir, which a reboot empties
	activeMark bool            // likewise
	frozenMark uint64          // likewise: the term that the guard has frozen
	rebooting  bool            // it goes down as soon as baton has ended
	wanted     bool            // a baton waits for the host lock
	supervisor *supervisor
	guard      *guard
	job        *hookRun
	service    service
	data       record.Data // the shared data that the service has
	conduct    conduct
}

// troubles are the faults that last. The zero value is a sound host.
type troubles struct {
	isolated, noCarrier         bool
	blocked                     hostSet // the hosts that its packets do not reach
	noEtcd, noReplies, noHints  bool
	lossy, noPosition           bool
	full, confused              bool // other services have its memory; its copy of the pool is wrong
	slowNet, slowEtcd, lateEtcd time.Duration
	health                      record.Health // "" is fit
	failing, hanging            hookSet
}

func (w *world) addHost(s settings) {
	i := len(w.hosts)
	h := &host{
		w: w, name: s.Node, bit: 1 << i, settings: s, drift: pick[time.Duration](w, -20, -20, 0, 7, 20, 20),
		udp: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)}), uint16(i+1)),
	}
	h.lifetime = w.newTimer(func() { h.dropAddress("the kernel let it expire") })
	h.watchdog.bite = w.newTimer(func() { h.reset("the watchdog resets the host") })
	w.hosts = append(w.hosts, h)
}

func (w *world) host(name string) *host {
	for _, h := range w.hosts {
		if h.name == name {
			return h
		}
	}
	return nil
}

func (h *host) log(parts ...string) { h.w.log(h.name, parts...) }

func (h *host) clock() core.Time { return h.origin + h.w.now + h.w.now*h.drift/1000 }

// when returns the true time by which the host's clock shows t.
func (h *host) when(t core.Time) time.Duration {
	switch now := h.clock(); {
	case t <= now:
		return h.w.now
	case t >= never/2:
		return never
	}
	return (t-h.origin)*1000/(1000+h.drift) + 2
}

func (h *host) newInstance() record.Instance { return record.Instance(h.w.random.Uint64() | 1) }

// start boots the host if it is off, and starts baton as soon as the host lock is free.
func (h *host) start() {
	if !h.on {
		h.on, h.id, h.origin = true, h.newInstance(), h.w.between(0, 1000*time.Hour)
	}
	if h.wanted = h.supervisor != nil || h.guard != nil; h.wanted {
		return
	}
	h.killHook()
	h.guard = newGuard(h)
	h.startSupervisor()
	h.guard.supervisor, h.guard.deadline = h.supervisor, h.supervisor.deadline
}

// ensureRunning is what a service manager does: it leaves a running baton alone.
func (h *host) ensureRunning() {
	if p := h.supervisor; p == nil || p.stopping {
		h.start()
	}
}

// processEnded passes the host lock on once its last holder is gone.
func (h *host) processEnded() {
	h.tendWatchdog()
	if h.rebooting && h.supervisor == nil && h.guard == nil {
		h.reset("reboots")
	}
	if h.wanted {
		h.w.after(h.w.between(ms, 20*ms), func() {
			if h.wanted {
				h.start()
			}
		})
	}
}

func (h *host) powerOff() {
	if !h.on {
		return
	}
	h.conduct.frozen = false
	h.dropAddress("the host is off")
	h.on, h.wanted, h.rebooting, h.activeMark = false, false, false, false
	h.frozenMark = 0
	h.supervisor, h.guard, h.job = nil, nil, nil
	h.data = record.Data{}
	h.disarmWatchdog()
	h.serviceStopped()
}

// reset is a power cycle.
func (h *host) reset(why string) {
	if !h.on {
		return
	}
	h.log(why)
	h.powerOff()
	h.w.after(h.w.between(time.Second, 2*time.Second), func() {
		if !h.on {
			h.start()
		}
	})
}

// attended reports whether any process of baton's can act on this host.
// A new guard beside a frozen supervisor does not count: it has been told of no term.
func (h *host) attended() bool {
	return h.supervisor.running() || h.guard.running() && (h.guard.deadline.Term != 0 || !h.supervisor.alive())
}

// holdAddress adds or refreshes the address. The kernel is as late as it can be.
func (h *host) holdAddress(until core.Time, cut bool) {
	now, lapse := h.clock(), never
	if until != core.Never {
		lapse = h.when(now + vip.MaxLifetime(until-now))
	}
	if h.address && !cut {
		lapse = max(lapse, h.lifetime.due)
	}
	h.lifetime.set(lapse)
	if !h.address {
		h.address = true
		h.log("address on")
		h.w.addressRaised(h)
	}
}

func (h *host) dropAddress(why string) {
	if h.address {
		h.address, h.conduct.addressExcused = false, false
		h.lifetime.stop()
		h.log("address off: ", why)
		h.checkFrozen("loses the address")
	}
}

// pinned reports whether the host has the address with no lifetime.
func (h *host) pinned() bool { return h.address && h.lifetime.due == never }
