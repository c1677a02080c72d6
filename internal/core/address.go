package core

import (
	"time"

	"baton/internal/record"
)

type addressState uint8

const (
	addressUnknown addressState = iota // at the start, and after a failure to drop it
	addressDropping
	addressOff
	addressRaising
	addressOn
	addressInherited // pinned by a predecessor, and left alone until the record has been read
)

type address struct {
	state   addressState
	err     error // why the last drop failed
	retryAt Time
	ignored bool // left alone, because the service is
}

// addressOff reports whether this host is known not to hold the address.
func (n *Node) addressOff() bool {
	return !n.cfg.hasAddress() || n.address.state == addressOff && !n.address.ignored
}

// raiseAddress reports whether the address is on, and sees to it if not.
func (n *Node) raiseAddress() bool {
	if n.cfg.hasAddress() && n.address.state == addressOff {
		n.address.state = addressRaising
		n.tellDeadline(0)
		n.emit(RaiseAddress{})
	}
	return !n.cfg.hasAddress() || n.address.state == addressOn
}

func (e AddressRaised) apply(n *Node) {
	if n.address.state != addressRaising {
		return
	}
	if e.Err != nil {
		n.membership.trouble = "the address could not be added: " + e.Err.Error()
		n.failToStart(n.membership.trouble)
		return
	}
	n.address.state, n.tenure.raised = addressOn, true
}

func (n *Node) dropAddress() {
	if a := &n.address; n.cfg.hasAddress() && a.state != addressOff && a.state != addressDropping {
		a.state = addressDropping
		n.emit(DropAddress{})
	}
}

func (e AddressDropped) apply(n *Node) {
	a := &n.address
	if e.Err != nil && a.err == nil {
		n.membership.trouble = "the address could not be removed: " + e.Err.Error()
		n.warn(n.membership.trouble)
	}
	a.state, a.err = addressOff, e.Err
	if e.Err != nil {
		a.state, a.retryAt = addressUnknown, n.now+retryAfter
	}
}

func (n *Node) keepAddressOff() {
	if n.address.state == addressUnknown && n.due(n.address.retryAt) {
		n.dropAddress()
	}
}

// ignoreAddress takes baton's hands off the address while the state is ignored.
func (n *Node) ignoreAddress() {
	a, t := &n.address, n.tenure
	steady := t == nil && a.state == addressOff || t != nil && t.freeze.secured
	switch ignored := n.view.Control.State == record.Ignored && steady && n.cfg.hasAddress(); {
	case ignored == a.ignored:
	case ignored:
		a.ignored = true
		n.emit(LeaveAddress{})
	default:
		if a.ignored = false; a.state == addressOff {
			a.state = addressUnknown
			n.dropAddress()
		} else if t != nil && t.freeze.on {
			n.tellDeadline(t.freeze.confirm)
		}
	}
}

// quietRounds is how many probes in a row must go unanswered, so that one lost packet proves nothing.
const quietRounds = 3

// probe looks for another host that still has the address: one whose baton
// processes are all dead or frozen, until its kernel lets the address expire.
type probe struct {
	interval time.Duration // 0 while off
	quiet    int
	latest   Probed
}

func (e Probed) apply(n *Node) {
	p := &n.probe
	if p.interval == 0 {
		return
	}
	if p.latest, p.quiet = e, p.quiet+1; !e.Quiet {
		p.quiet = 0
	}
}

// steerProbe probes from shortly before this node may take over until it has,
// so that the probe overlaps the waiting and adds no time.
func (n *Node) steerProbe() {
	var interval time.Duration
	if n.cfg.hasAddress() && n.cfg.Probe && n.wantsProbe() {
		timeout := n.cfg.Timings.FailoverTimeout
		if interval = n.probe.interval; interval == 0 {
			interval = min(max(timeout/40, 5*time.Millisecond), 50*time.Millisecond)
		}
	}
	if interval != n.probe.interval {
		n.probe = probe{interval: interval}
		n.emit(SetProbe{Interval: interval, Listen: interval, Addresses: n.cfg.Addresses})
	}
}

func (n *Node) wantsProbe() bool {
	if t := n.tenure; t != nil {
		return t.phase == fencing && !t.addressFree && !n.view.Control.Stops()
	}
	if n.view.Term.IsHeld() {
		return !n.cfg.WitnessOnly && n.endIsNear()
	}
	return n.election.since != Never && (n.view.Term == nil || !n.view.Term.AddressFree)
}

// addressFree reports whether no other host has the address, as far as can be known.
func (n *Node) addressFree(t *tenure) bool {
	if !n.cfg.hasAddress() || t.addressFree {
		return true
	}
	if !n.cfg.Probe {
		t.waiting = "waiting for the previous holder's kernel to let the address expire"
		return t.number == 1 || n.due(t.vacantSince+n.cfg.AddressLinger)
	}
	// Only a recent silence counts: the old holder could add the address right up to its deadline.
	p := &n.probe
	if p.quiet >= quietRounds && n.now-p.latest.Sent <= p.interval*5/2 {
		return true
	}
	if p.latest.Why != "" {
		t.waiting = "another host may still have the address (" + p.latest.Why +
			"); remove it there, or set vip.probe: false if that is proxy ARP"
	}
	return false
}
