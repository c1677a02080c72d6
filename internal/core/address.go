// A host has the floating addresses only while it holds the term, and only those
// that it has shown to be free. At any other time it keeps them off, whoever added them.
//
// That is safe because the node believes an address to be off only once the
// kernel has said so. Until then it neither asks for a term nor releases one.

package core

import "baton/internal/record"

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
	// inForce is the set that the orders are about. On a holder it lags the settings.
	inForce record.Addresses
	// blocked is why a holder has not raised the addresses that its settings have gained.
	blocked string
}

func (n *Node) hasAddress() bool { return n.address.inForce != "" }

// followAddresses brings the set in force in line with the settings. An address
// that they have lost comes off at once. One that they have gained goes on only
// when it is shown to be free, as at a takeover.
func (n *Node) followAddresses() {
	a, t, want := &n.address, n.tenure, n.cfg.Addresses
	handsOff := a.state == addressInherited || n.view.Control.State == record.Ignored
	if a.inForce == want {
		a.blocked = ""
	}
	if a.inForce == want || handsOff {
		return
	}
	if gained := n.gainedAddresses(); gained != "" && !n.awaitGainedAddresses(t, gained) {
		want = want.Without(gained)
	}
	if want == a.inForce {
		return
	}
	if want == "" {
		n.dropAddress() // no order may follow about an empty set, so this is the last chance
	}
	if a.inForce == "" {
		a.state, n.fitness.link.changedAt = addressUnknown, n.now // the link has yet to be reported
	}
	if t == nil && want.Without(a.inForce) != "" {
		a.state = addressUnknown // a predecessor may have left the gained ones here
	}
	a.inForce = want
	n.emit(SetAddresses{Addresses: want})
	if t != nil && t.freeze.on {
		n.tellDeadline(t.freeze.confirm) // the guard notes what is pinned, for the next instance
	}
}

// gainedAddresses are those that the settings have gained since this holder's takeover looked for others who have them.
func (n *Node) gainedAddresses() record.Addresses {
	if t := n.tenure; t == nil || t.phase == fencing {
		return ""
	}
	return n.cfg.Addresses.Without(n.address.inForce)
}

func (n *Node) mayGainAddresses() bool {
	return n.tenure.phase != retiring && n.ownsRecord() && n.view.Control.State != record.Ignored
}

// awaitGainedAddresses reports whether the gained addresses are free, and says so once if they are not.
func (n *Node) awaitGainedAddresses(t *tenure, gained record.Addresses) bool {
	if !n.mayGainAddresses() {
		return false
	}
	if n.shownFree(t, gained) {
		n.inform("adding " + string(gained))
		return true
	}
	if a, why := &n.address, n.probe.latest.Why; a.blocked == "" && why != "" {
		a.blocked = "not adding " + string(gained) + ", which may be in use (" + why + "); free it, or take it out of vip.addresses"
		n.warn(a.blocked)
	}
	return false
}

// recordFreed has a release say that no host has the given addresses, which its holder had raised itself.
func recordFreed(release *record.Term, addresses record.Addresses, members []record.Member) {
	release.Freed, release.AddressFree = addresses, addresses != ""
	for i := range members {
		if members[i].Addresses.Without(addresses) != "" {
			release.AddressFree = false
		}
	}
}

// addressOff reports whether this host is known not to hold the address.
func (n *Node) addressOff() bool {
	keptOff := n.address.state == addressOff && !n.address.ignored
	return keptOff || !n.hasAddress()
}

// raiseAddress sees to it that the address is on, and reports whether it is yet.
func (n *Node) raiseAddress() bool {
	if n.hasAddress() && n.addressOff() && n.linkUp() {
		n.address.state = addressRaising
		n.tellDeadline(0)
		n.emit(RaiseAddress{})
	}
	return !n.hasAddress() || n.address.state == addressOn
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
	if a := &n.address; n.hasAddress() && a.state != addressOff && a.state != addressDropping {
		t := n.tenure
		n.emit(DropAddress{Planned: a.state == addressOn && t != nil && !t.expired && n.linkUp()})
		a.state = addressDropping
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
	if n.address.state == addressUnknown && n.dueOrWake(n.address.retryAt) {
		n.dropAddress()
	}
}

// ignoreAddress takes baton's hands off the address while the state is ignored.
func (n *Node) ignoreAddress() {
	a, t := &n.address, n.tenure
	off := t == nil && a.state == addressOff
	pinned := t != nil && t.freeze.secured
	ignore := n.view.Control.State == record.Ignored && n.hasAddress() && (off || pinned)
	if ignore == a.ignored {
		return
	}
	a.ignored = ignore
	switch {
	case ignore:
		n.emit(LeaveAddress{})
	case a.state == addressOff: // anybody may have added it meanwhile
		a.state = addressUnknown
		n.dropAddress()
	case t != nil && t.freeze.on: // or removed it
		n.tellDeadline(t.freeze.confirm)
	}
}
