package sim

// watchdog is fed without a break, so it bites a whole timeout after the feeding stops.
type watchdog struct {
	armed bool
	open  bool // the present guard has the device
	bite  *timer
}

func (h *host) disarmWatchdog() {
	h.watchdog.armed, h.watchdog.open = false, false
	h.watchdog.bite.stop()
}

// updateWatchdog follows every change in how long the guard feeds the watchdog.
func (h *host) updateWatchdog() {
	d, now := &h.watchdog, h.clock()
	if !d.armed {
		return
	}
	if h.guard.running() {
		if until, _ := h.guard.rules.Feed(); now < until {
			d.open = true
			d.bite.set(h.when(until + h.watchdogTimeout))
			return
		}
	}
	d.bite.set(min(d.bite.due, h.when(now+h.watchdogTimeout)))
}

// guardEnded closes the device, and the kernel feeds it once more for that.
// This is why a node records twice the device's timeout.
func (h *host) guardEnded() {
	if h.guard != nil {
		h.guard.ended, h.guard = true, nil
	}
	if h.watchdog.open {
		h.watchdog.open = false
		h.watchdog.bite.stop()
	}
	h.updateWatchdog()
}
