// A new holder fences, checks its room and its data, shows the address free,
// promotes, and only then lets clients in.
//
// Nothing that could harm another holder happens before the proofs are in. Nothing
// that a client could write to is reachable before the in-sync set has shrunk.

package core

import "baton/internal/record"

// takeOver walks a new holder through to serving, as far as it can go now.
func (n *Node) takeOver(t *tenure) {
	if t.phase == fencing {
		if !n.proveStopped(t) || n.service.busy() {
			return
		}
		t.waiting.node = ""
		if n.view.Control.Stops() {
			n.presume(t)
			n.retire("the failed nodes are fenced, and the service stays stopped")
			return
		}
		if !n.awaitRoom(t) || !n.awaitAdmissionInEtcd(t) || !n.awaitData(t) || !n.awaitFreeAddresses(t) {
			return
		}
		t.phase, t.admission.admitted = preparing, true
		n.presume(t)
	}
	if t.phase == preparing {
		if n.yieldToSuspect() {
			return // a node that was presumed stopped has since said that it is not
		}
		if n.demotion.outdated && !n.keepsRemovedDemotion() {
			t.waiting.text = "recording in etcd how long its demotion may take"
			return
		}
		if n.gateIsOutdated() {
			t.waiting.text = "recording in etcd that its gate does not cover the service"
			return
		}
		// A slow write of the lock may have used most of the deadline. Promoting only to demote would cost more than a read.
		if t.deadline-n.now < short(t.timings.FailoverTimeout)/2 && !n.awaitReadAt(t.began) {
			return
		}
		if n.mayHaveStrayAddress() && !n.awaitAloneInSync(t) {
			return
		}
		if n.startAhead(t) {
			return
		}
		reachable := n.cfg.AddressBeforeHook || !n.hasAddress()
		if reachable && !n.openToClients(t) {
			return
		}
		n.promote(t, Whole)
	}
	if t.phase == promoting && t.part == AheadOfAddress && !n.service.busy() && n.openToClients(t) {
		n.promote(t, AfterAddress)
	}
	if t.phase == promoted && n.openToClients(t) {
		t.phase, t.recovery.fitSince, t.servingSince = serving, n.now, n.now
		t.gap = max(n.now-n.election.lastServed, 0)
		n.membership.trouble = ""
		n.become(RoleActive, "the service is promoted")
		n.countStandbys(t)
	}
	if t.phase == promoted && !n.linkUp() {
		t.waiting.text = "waiting for its link, to raise the address"
	}
}

func (n *Node) promote(t *tenure, part Part) {
	t.phase, t.part, t.waiting.text = promoting, part, "running become_active"
	if n.stack.Steps != "" {
		t.waiting.text = "starting the stack"
	}
	if n.cfg.QueuesStarts {
		t.waiting.text += ", or waiting for its turn to (max_starts)"
	}
	s := &n.service
	s.mayBeActive, s.term, s.failures, n.gate = true, t.number, 0, gate{}
	n.replica.keeping, n.replica.seen = nil, false
	n.run(RunHook{Hook: BecomeActive, Part: part, Reason: n.view.Term.Story.Began})
}

// openToClients raises the address, but only once the in-sync set is this node
// alone: the first write that a client makes leaves every other replica behind.
func (n *Node) openToClients(t *tenure) bool { return n.awaitAloneInSync(t) && n.raiseAddress() }

// mayHaveStrayAddress reports whether clients may reach this host through an address that the settings have lost.
// Only its lifetime takes that off, since the kernel cannot say for certain which service it was added for.
func (n *Node) mayHaveStrayAddress() bool { return n.now < n.started+n.cfg.Inherited.StrayFor }

func (n *Node) awaitAloneInSync(t *tenure) bool {
	if !n.aloneInSync() {
		t.waiting.text = "recording in etcd that the standbys are no longer in sync"
		if n.settled() && !n.view.regressed() {
			next := n.view.Term.Next()
			next.InSync = []string{n.cfg.Node}
			n.write(record.Change{Term: next})
		}
		return false
	}
	return true
}

func (n *Node) aloneInSync() bool {
	set := n.view.Term.InSync
	return len(set) == 1 && set[0] == n.cfg.Node
}

func (n *Node) promoted(failure string) {
	if failure != "" {
		n.failToStart(failure)
		return
	}
	if n.tenure.part == AheadOfAddress {
		return
	}
	n.tenure.phase = promoted
	n.recheck()
}
