// A successor allows a demotion only the wait that the term records. So a reloaded
// hook comes into force when the record has its wait, and until then the earlier one stays.
//
// A demotion of which no word comes has failed. The others can then fence the
// node, which they never would while its heartbeats went on.

package core

import (
	"time"

	"baton/internal/record"
)

// demotion is what goes with the demotion hook in force.
type demotion struct {
	isSet         bool
	timeout, wait time.Duration
	// outdated: there has been a reload since. waived: that removed the hook while it was failing.
	outdated, waived bool
}

func (n *Node) configuredDemotion() demotion {
	return demotion{isSet: n.cfg.Demotes, timeout: n.cfg.DemotionTimeout, wait: n.cfg.Fencing.Wait}
}

func (n *Node) demotionReloaded(removed bool) {
	d := &n.demotion
	d.outdated = true
	if removed && n.service.failures > 0 {
		d.waived = true
		n.warn("become_standby_from_active was removed while it was failing, so baton takes the service for stopped")
	} else if removed && n.keepsRemovedDemotion() {
		n.warn("become_standby_from_active is no longer set, but the service is active: the old hook will run once more, to demote it")
	}
}

// keepsRemovedDemotion reports whether the settings have lost the only means to stop a service that baton started.
func (n *Node) keepsRemovedDemotion() bool {
	return n.demotion.isSet && !n.cfg.Demotes && n.service.mayBeActive && !n.demotion.waived
}

func (n *Node) followDemotion() {
	if n.demotion.outdated && !n.keepsRemovedDemotion() && n.waitAllowsDemotion() {
		n.demotion = n.configuredDemotion()
		n.emit(UseDemotion{})
	}
}

// waitAllowsDemotion reports whether no successor can go by a shorter wait than the configured hook needs.
func (n *Node) waitAllowsDemotion() bool {
	s := &n.service
	switch {
	case n.cfg.Fencing.Wait <= n.demotion.wait:
		return true
	case s.failures > 0:
		return true // no wait counts for a node whose demotion has failed
	case n.tenure == nil:
		return !s.mayBeActive && n.etcd.pending == nil
	}
	return n.settled() && n.ownsRecord() && !n.view.regressed() && n.view.Term.Fencing.Wait >= n.cfg.Fencing.Wait
}

// fencing is what a term of this node must record. It covers the hook in force and the one to come.
func (n *Node) fencing() record.Fencing {
	f := n.cfg.Fencing
	f.Wait = max(f.Wait, n.demotion.wait)
	return f
}

// recordWait lengthens the running term's wait if a reload calls for that, and reports whether it did.
func (n *Node) recordWait() bool {
	wait := n.fencing().Wait
	if n.view.Term.Fencing.Wait >= wait {
		return false
	}
	next := n.view.Term.Next()
	next.Fencing.Wait = wait
	n.write(record.Change{Term: next})
	return true
}

// watchHook gives up on a demotion, or a killed hook in its way, of which no word
// comes. The guard keeps these limits too; this is for when it cannot.
func (n *Node) watchHook() {
	s := &n.service
	if s.awaited() && n.dueOrWake(s.reportBy) {
		s.overdue = true
		n.membership.trouble = string(s.running.Hook) + " has not ended, long after its time was up; look for a hung disk"
		n.warn(n.membership.trouble)
	}
	if !s.overdue {
		return
	}
	if t := n.tenure; t != nil {
		if !t.expired && n.cfg.Fencing.Watchdog > 0 {
			t.fedUntil = t.deadline
		}
		t.expired = true
		n.retire(n.membership.trouble)
	}
	if s.mayBeActive && s.failures == 0 {
		n.demoted(false)
	}
}
