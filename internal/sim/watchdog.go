package sim

// watchdog is fed without a break, so it bites a whole timeout after the feeding stops.
type watchdog struct {
	armed bool
	// inUse is from become_active, or a thaw, until a demotion fails or the instance ends.
	inUse bool
	open  bool // the present guard has the device
	bite  *timer
}

func (h *host) armWatchdog() {
	h.watchdog.armed, h.watchdog.inUse = h.watchdogTimeout > 0, true
	h.tendWatchdog()
}

func (h *host) disarmWatchdog() {
	h.watchdog.armed, h.watchdog.open = false, false
	h.watchdog.bite.stop()
}

// tendWatchdog follows every change in whether the guard feeds the watchdog.
func (h *host) tendWatchdog() {
	switch d, g := &h.watchdog, h.guard; {
	case !d.armed:
	case d.inUse && g.running() && g.mayServe():
		d.open = true
		d.bite.stop()
	case d.bite.due == never:
		d.bite.set(h.when(h.clock() + h.watchdogTimeout))
	}
}

// guardEnded closes the device, and the kernel feeds it once more for that.
// This is why a node records twice the device's timeout.
func (h *host) guardEnded() {
	if h.guard = nil; h.watchdog.open {
		h.watchdog.open = false
		h.watchdog.bite.stop()
	}
	h.tendWatchdog()
}
