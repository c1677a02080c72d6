package sim

import (
	"cmp"
	"net/netip"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
	"baton/vip"
)

// settings are one node's configuration.
type settings struct {
	core.Config
	heartbeats bool
	// hooks is false for a group that has only an address, and so no service to model.
	hooks       bool
	hookTime    time.Duration // the longest that a sound hook takes
	hookTimeout time.Duration
	// slowDemotion is the demotion's own timeout, most of which it takes; or 0.
	slowDemotion time.Duration
	noARP        bool // nobody can be asked who has the address

	watchdogTimeout time.Duration // the device's
	watchesProcess  bool          // a failure of its check is an event, and final
	restartHook     bool
	reports         bool // the service reports on its replication
	sharesDisk      bool // its stack has a storage step
	load            int  // how many other services of the pool the host runs
	position        record.Number
	onShutdown      config.OnShutdown
}

// killLimit is far shorter than the daemon's, so that short schedules reach it.
const killLimit = 1500 * ms

// defaults are baton's own, for a node with an address, a health check and hooks.
func defaults(name string) settings {
	s := settings{heartbeats: true, hooks: true, hookTime: 100 * ms, hookTimeout: 10 * time.Second}
	s.Node, s.Takeover, s.Addresses, s.Probe = name, record.TakeoverAny, addressSet(1).names(), true
	s.ClusterHook, s.KillLimit, s.Rise = "1", killLimit, 1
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
	addresses     addressSet
	lifetimes     [len(floating)]*timer
	// direct: the service has never had an address, so clients come to the host's own.
	direct   bool
	watchdog watchdog
	gate     gate

	id         record.Instance // in run_dir, which a reboot empties
	activeMark bool            // likewise
	frozenMark uint64          // likewise: the term that the guard has frozen
	pinnedMark addressSet      // with it
	rebooting  bool            // it goes down as soon as baton has ended
	wanted     bool            // a baton waits for the host lock
	supervisor *supervisor
	guard      *guard
	job        *hookRun
	service    service
	replica    replica
	// staysStalled: once it has stalled as a standby, no healing helps. The group must come to rest without it.
	staysStalled bool
	data         record.Data // the shared data that the service has
	conduct      conduct
}

// troubles are the faults that last. The zero value is a sound host.
type troubles struct {
	isolated, noCarrier         bool
	blocked                     hostSet // the hosts that its packets do not reach
	noEtcd, noReplies, noHints  bool
	stalled                     bool // as a standby, it gets nowhere
	lossy, noPosition           bool
	full, confused              bool // other services have its memory; its copy of the pool is wrong
	slowNet, slowEtcd, lateEtcd time.Duration
	health                      record.Health // "" is fit
	failing, hanging, jammed    hookSet
	runDirFull, noNftables      bool
	lateGate                    time.Duration
}

func (w *world) addHost(s settings) {
	i := len(w.hosts)
	h := &host{
		w: w, name: s.Node, bit: 1 << i, settings: s, drift: pick[time.Duration](w, -20, -20, 0, 7, 20, 20),
		udp: netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)}), uint16(i+1)),
	}
	h.direct = s.Addresses == ""
	for i := range h.lifetimes {
		h.lifetimes[i] = w.newTimer(func() { h.dropAddresses(1<<i, "the kernel let it expire") })
	}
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
	h.startSupervisor()
}

// ensureRunning is what a service manager does: it leaves a running baton alone.
func (h *host) ensureRunning() {
	if p := h.supervisor; p == nil || p.stopping {
		h.start()
	}
}

// processEnded passes the host lock on once its last holder is gone.
func (h *host) processEnded() {
	h.updateWatchdog()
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
	h.dropAddresses(everyAddress, "the host is off")
	h.on, h.wanted, h.rebooting, h.activeMark = false, false, false, false
	h.frozenMark = 0
	h.replica.vouched = false
	if p := h.supervisor; p != nil {
		p.ended = true
	}
	h.guardEnded()
	h.supervisor, h.job = nil, nil
	h.data = record.Data{}
	h.disarmWatchdog()
	h.gate, h.conduct.gateLost = gate{}, false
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

// loseRunDir is somebody's deleting it. The next baton takes the host for another.
func (h *host) loseRunDir() {
	if h.on {
		h.id, h.activeMark, h.frozenMark = h.newInstance(), false, 0
		h.conduct.frozen, h.conduct.lostRunDir = false, true
	}
}

// inherited is what a new baton finds on the host.
func (h *host) inherited() core.Inherited {
	known := addressSetOf(h.Addresses + " " + cmp.Or(h.w.etcd.records.Term, new(record.Term)).Addresses)
	if pinned := h.pinned() & known; h.frozenMark == 0 && pinned != 0 {
		h.frozenMark, h.pinnedMark = 1, pinned // only a frozen term pins an address
	}
	gate := h.gate.exists && (h.Gated || h.activeMark)
	found := core.Inherited{Active: h.activeMark || gate, Gate: gate, Frozen: h.frozenMark, Pinned: onlyIf(h.frozenMark != 0, h.pinnedMark&h.addresses).names()}
	strays := h.addresses &^ h.pinned() &^ addressSetOf(h.Addresses)
	for i, lifetime := range h.lifetimes {
		if strays.has(i) {
			found.StrayFor = max(found.StrayFor, vip.MaxLifetime(lifetime.due-h.w.now))
		}
	}
	return found
}
