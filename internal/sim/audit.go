package sim

import (
	"fmt"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// audit is what the checks remember of the whole group.
type audit struct {
	promotedTerm uint64        // of the latest become_active
	stirredAt    time.Duration // the latest hook, change of role or write
	inFlight     time.Duration // until when a late request may still reach etcd
	healed       bool          // a random schedule has had its last fault
	mustRest     bool
	demanded     uint64 // the latest term after whose end a client asked for the service
	excused      bool
	// lost: etcd has lost records. forgotten: some instance may not remember
	// them either, and then nothing is promised but recovery.
	lost, forgotten bool
	hooks           []hookStart // kept only with a timeline
}

type hookStart struct {
	at   time.Duration
	host *host
	hook core.Hook
}

// conduct is what the checks remember of one host.
type conduct struct {
	// The term under which it last raised the address or started a hook.
	instance record.Instance
	term     uint64
	overAt   time.Duration    // when etcd recorded the end of its latest term
	outcome  record.TermState // and as what
	// hindered: its demotion failed, or lacked a guard to see to it in time.
	hindered       bool
	serviceExcused bool
	addressExcused addressSet
	letOut         addressSet    // by a flush of the gate, with all of baton dead
	uncovered      addressSet    // by its own gate, which had them covered
	wait           time.Duration // the fence.wait that its latest term recorded
	gateLost       bool          // a firewall has removed it, and baton has not put it back
	flushedAt      time.Duration
	lostRunDir     bool
	stoppedByHand  bool
	bidUnder       record.Takeover // its rule when it last asked for a term
	// bidAlone: no copy in sync could then be compared with its own.
	bidAlone bool
	// insistsLate: takeover was changed, so a holder may have restarted its service in ignorance of that.
	insistsLate bool
	edited      bool // its takeover has been changed

	frozen   bool   // its guard has frozen the term, and its baton has seen no reason to thaw
	clean    bool   // it served, demoted and released, and has held no term since
	forced   bool   // an operator has forced a move to it
	forgiven uint64 // the term that such a move began
	spell    spell
	roomFor  uint64 // the latest term for which etcd showed it to have the memory
}

func (w *world) stirred(by string) {
	if w.audit.stirredAt = w.now; w.audit.mustRest {
		w.violate(QuietTail, "long after the last fault there is "+by)
	}
}

func (w *world) breach(check Check, detail string) {
	if !w.audit.forgotten {
		w.violate(check, detail)
	}
}

func (w *world) excuse(h *host, limit string) {
	w.audit.excused = true
	w.log("limit", h.name, limit)
}

func (h *host) guardOut() { h.conduct.hindered = h.conduct.hindered || h.service.active }

// guardBack forgives a gap that ended while the service still had every right to run.
func (h *host) guardBack() {
	if p := h.supervisor; p.alive() && h.service.promoted && p.handover.Promoted && p.hook.Hook != core.BecomeStandby && h.conduct.instance == p.instance && h.clock() < p.deadline.Until {
		h.conduct.hindered = false
	}
}

// addressesRaised checks the first promise.
func (w *world) addressesRaised(h *host, set addressSet) {
	w.checkTenure(h, "raises the address")
	for _, other := range w.hosts {
		both := set & other.addresses &^ other.conduct.addressExcused &^ other.hidden()
		abandoned := both&(other.attended()|other.pinned()) == 0
		switch {
		case other == h || both == 0:
		case abandoned && other.conduct.gateLost:
			other.conduct.addressExcused |= both
			w.excuse(other, " has had its gate flushed with all of baton's processes dead or frozen, so it answers for the address again")
		case abandoned && both&other.conduct.uncovered == 0 && h.Probe && !h.noARP && h.supervisor.probe.unheard&other.bit != 0:
			other.conduct.addressExcused |= both
			w.excuse(other, " is cut off with all of baton's processes dead or frozen, so it keeps the address until its kernel lifetime ends")
		default:
			w.breach(OneAddress, h.name+" raises the address while "+other.name+" has it")
		}
	}
	h.acceptWrites()
}

// hookStarted checks the second promise, and what else must hold when a service is promoted.
func (w *world) hookStarted(h *host, g *guard, o core.RunHook) {
	w.stirred("a hook")
	if w.tracing {
		w.audit.hooks = append(w.audit.hooks, hookStart{w.now, h, o.Hook})
	}
	h.checkFrozen("runs a hook")
	if o.Hook == core.TriggerFence && w.host(o.FenceTarget).conduct.clean && !w.audit.lost {
		w.violate(NoNeedlessFence, h.name+" fences "+o.FenceTarget+", which has demoted and released its term")
	}
	if o.Hook == core.Restart {
		w.checkTenure(h, "restarts the service")
	}
	if o.Part == core.AfterAddress {
		w.checkTenure(h, "goes on with its promotion")
	} else if o.Hook == core.BecomeActive {
		h.conduct.instance, h.conduct.term, h.conduct.serviceExcused = g.supervisor.instance, o.Term, false
		w.checkPromotion(h, o.Term)
		h.checkRoom(o.Term)
		h.checkData()
		w.checkTenure(h, "starts become_active")
		h.conduct.hindered = false
	}
}

func (w *world) checkPromotion(h *host, term uint64) {
	for _, other := range w.hosts {
		switch {
		case other == h || !other.service.active || other.conduct.serviceExcused:
		case other.shutsOut() && goesByGate(h, other):
			other.conduct.serviceExcused = true // checkGate sees to it that no client gets there
		case other.conduct.gateLost && goesByGate(h, other):
			other.conduct.serviceExcused = true
			w.excuse(other, " has had its gate flushed, and no guard has put it back")
		case w.onlyTimingFailed(h, other):
			other.conduct.serviceExcused = true
			w.excuse(other, " could not demote within fence.wait, and there is neither a fence hook nor a watchdog to prove it stopped")
		default:
			w.breach(OneService, h.name+" starts become_active while the service runs on "+other.name)
		}
	}
	if h.insistsOnSync() && h.conduct.bidUnder == h.Takeover && h.service.stale && h.conduct.forgiven != term {
		w.breach(NoStale, h.name+" is promoted without a write that a client was told of")
	}
	w.checkRestored(h, term)
	if term <= w.audit.promotedTerm {
		w.breach(TermsGrow, fmt.Sprintf("%s is promoted in term %d, after term %d", h.name, term, w.audit.promotedTerm))
	}
	w.audit.promotedTerm = term
}

func (h *host) insistsOnSync() bool {
	return h.Takeover == record.TakeoverInSync && !h.conduct.insistsLate
}

// checkHeartbeat judges a holder that tells the others to go on waiting for it.
func (p *supervisor) checkHeartbeat() {
	h := p.h
	limit := max(p.demotion.slowDemotion, p.demotion.hookTimeout, longestDemotion) + killLimit + time.Second
	if p.hook.Hook == core.BecomeStandby && h.w.now > p.askedAt+limit && h.job != nil && h.job.jammed {
		h.w.violate(NoFalseLife, h.name+" sends heartbeats, though its demotion is long overdue")
	}
}

// leftBehind catches a stale replica as soon as it could be promoted, whether or not it then is.
func (w *world) leftBehind(writer, replica *host) {
	if replica.insistsOnSync() && !w.audit.lost && w.etcd.records.Term.IsInSync(replica.name) {
		w.violate(NoStale, writer.name+" takes writes without "+replica.name+", which etcd has as in sync")
	}
}

// onlyTimingFailed is the one excuse for two active services: the successor had
// nothing but fence.wait to go by, waited it out, and the other was hindered.
func (w *world) onlyTimingFailed(successor, other *host) bool {
	if !other.conduct.hindered || other.watchdog.armed || w.now < other.conduct.overAt+other.conduct.wait {
		return false
	}
	told := successor.supervisor.decided.Term
	if told == nil {
		return true // etcd was wiped, and the successor goes by its memory
	}
	entry := told.Suspect(other.name)
	return isPresumed(told, other) || entry != nil && !successor.CanFence && !entry.DemotionFailed
}

// isPresumed reports whether an earlier successor has passed the host over.
func isPresumed(t *record.Term, h *host) bool {
	return slices.ContainsFunc(t.Presumed, func(s record.Suspect) bool { return s.Node == h.name })
}

// checkTenure and termWritten check the rule that both promises rest on: a
// holder has let go before its term is over. Probing and fencing would
// otherwise hide most mistakes in the deadline.
func (w *world) checkTenure(h *host, act string) {
	t := w.etcd.records.Term
	if !w.audit.lost && (!t.IsHeld() || t.Holder.Instance != h.conduct.instance) {
		w.violate(NoOverstay, h.name+" "+act+" without a term")
	}
}

func (w *world) termWritten(old, t *record.Term) {
	h := w.host(t.Holder.Node)
	// Revisions start again after a loss, so a write from before it can match one by chance.
	w.audit.forgotten = w.audit.forgotten || w.audit.lost && t.Before(old)
	// A frozen term passes to its node's next instance, and then to the next term.
	goesOn := old.IsHeld() && old.Frozen && t.IsHeld() && t.Holder.Node == old.Holder.Node
	if goesOn {
		h.conduct.instance, h.conduct.term = t.Holder.Instance, t.Number
	} else if t.IsHeld() && (old == nil || t.Number != old.Number) && !t.Move.Force { // a rewritten term keeps its forced move
		h.termBegan(old)
		h.checkDemand(old)
		h.checkStranding(old, t)
	}
	if h.conduct.edited && h.conduct.bidUnder != record.TakeoverInSync && slices.Equal(t.InSync, []string{h.name}) {
		h.service.stale = false // under the rule that it had then, its copy has become the true one
	}
	if old != nil && (t.Before(old) || t.Number == old.Number && (t.Holder != old.Holder && !goesOn || t.IsHeld() && !old.IsHeld())) && !w.audit.lost {
		w.violate(TermsGrow, describe(t)+" after "+describe(old))
	}
	if !old.IsHeld() || t.IsHeld() {
		return
	}
	h.conduct.overAt, h.conduct.outcome, h.conduct.frozen = w.now, t.State, false
	h.conduct.wait = t.Fencing.Wait
	h.conduct.clean = t.State == record.Released && t.Story.Served
	if h.pinned() != 0 {
		w.breach(NoOverstay, fmt.Sprintf("term %d is over while %s has the address for ever", t.Number, h.name))
	}
	if h.conduct.instance != t.Holder.Instance {
		return
	}
	g, suspect := h.guard, t.Suspect(h.name)
	confessed := suspect != nil && suspect.DemotionFailed && (h.conduct.hindered || h.jammed != 0 || !h.service.active)
	guarded := !confessed && g.running() && g.supervisor.instance == t.Holder.Instance && g.rules.MayServe(h.clock())
	if h.addresses&h.attended() != 0 && h.conduct.term == t.Number || h.service.promoted && guarded && g.rules.Deadline().Term == t.Number {
		w.breach(NoOverstay, fmt.Sprintf("term %d is over while %s still serves", t.Number, h.name))
	}
}

// recordsLost notes a wipe or a restore. The promises outlast one only while
// every running node remembers the latest record.
func (w *world) recordsLost() {
	a, remembered := &w.audit, false
	for _, h := range w.hosts {
		if p := h.supervisor; p.alive() || h.guard != nil {
			remembered = true
			a.forgotten = a.forgotten || !p.alive() || p.seen == nil || p.seen.Term != w.etcd.records.Term || p.seen.Term == nil
		}
	}
	a.lost, a.forgotten = true, a.forgotten || a.lost || !remembered
}

func (w *world) instanceStarted() { w.audit.forgotten = w.audit.forgotten || w.audit.lost }

// unrest returns what keeps a group with no faults from being whole, or "".
func (w *world) unrest() string {
	s := w.etcd.records
	active := w.host(s.Active())
	if active == nil || !active.serves() {
		return "nobody serves"
	}
	if active.addresses != addressSetOf(active.Addresses) {
		return "the active has other addresses than its settings"
	}
	if !active.service.inMode || active.service.synchronous != 0 && active.hooks && active.service.modeHook != active.ClusterHook {
		return "the service is neither clustered nor declustered"
	}
	if len(s.Term.Unproven)+len(s.Term.Presumed) > 0 {
		return "the fencing list is not empty"
	}
	if t := s.Term; t.Frozen || t.Move.To != "" || t.Home != "" || t.Failures > 0 || t.Flapping() || active.pinned() != 0 || active.frozenMark != 0 {
		return "a freeze, a move or a count of failures is left over"
	}
	if active.watchdogTimeout > 0 && !active.watchdog.armed {
		return "the watchdog is off"
	}
	for i, h := range w.hosts {
		m, witness := s.Member(h.name), s.Term.Witness(h.name)
		switch {
		case !h.supervisor.running() || h.supervisor.stopping || m == nil || m.Instance != h.supervisor.instance:
			return h.name + " is not a member"
		case !h.supervisor.renews(w.etcd.members[i]) || h == active && !h.supervisor.renews(w.etcd.lock):
			return h.name + " has a key under a lease that nobody renews"
		case m.Obstacle != "" || m.Active != record.Fit || m.Standby != record.Fit || m.FailedCheck != "":
			return h.name + " is not ready"
		case h.gateUnrest(h == active) != "":
			return h.gateUnrest(h == active)
		case h.job != nil:
			return h.name + " runs a hook"
		case h.service.wedged || h.rebooting:
			return h.name + " is about to fail"
		case h == active:
		case h.lacksData() || m.TakesData && m.DataSeq != s.Data.Seq && s.Data.Seq != 0 && !s.Data.HeldBack(m.AppVersion):
			return h.name + " lacks the latest data"
		case active.FailsBack && !h.WitnessOnly && h.Priority > active.Priority:
			return "the role has not gone back to " + h.name
		case h.service.active || h.addresses != 0 || h.watchdog.armed || h.guard == nil || h.guard.rules.Marks().Active:
			return h.name + " has not let go"
		case h.heartbeats && active.heartbeats && (witness == nil || witness.Withdrawn):
			return h.name + " is not a witness"
		case h.stalled && active.reportsReplication():
			if active.service.synchronous&h.bit != 0 {
				return "writes wait for " + h.name + ", which has stalled"
			}
		case !h.WitnessOnly && !s.Term.IsInSync(h.name):
			return h.name + " is not in sync"
		}
	}
	return ""
}
