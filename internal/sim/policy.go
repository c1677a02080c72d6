package sim

import (
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// These checks hold the operator's policies to their word. Records that etcd has lost void them.

// noteFrozen is called when a guard freezes. It leaves out an address that has a lifetime: baton was killed in the middle of a thaw.
func (h *host) noteFrozen(p *supervisor) {
	t := h.w.etcd.records.Term
	if t.IsHeld() && t.Holder.Node == h.name && t.Fencing.Watchdog > 0 && !h.w.audit.lost {
		h.w.violate(OneService, h.name+" stops a watchdog that a successor would take as proof")
	}
	h.conduct.frozen = p.deadline.Frozen && t.IsHeld() && t.Frozen && t.Holder.Node == h.name && h.pinned() == h.addresses
}

func (h *host) checkFrozen(act string) {
	if h.conduct.frozen && !h.w.audit.lost {
		h.w.violate(HandsOff, h.name+" "+act+" while its term is frozen")
	}
}

// termBegan forgives a replica its missing writes if an operator has.
func (h *host) termBegan(old *record.Term) {
	// A holder that must go forces its move on a node that takes any, which may have changed its mind since.
	forced := h.conduct.forced || h.conduct.edited
	if forced && old != nil && old.Move.To == h.name && old.Move.Force {
		h.service.stale, h.conduct.forgiven = false, old.Number+1
	}
	h.conduct.clean = false
	for _, other := range h.w.hosts {
		other.conduct.forced = false
	}
}

// checkHandover judges a holder that steps down on purpose by the records that it was given.
func (p *supervisor) checkHandover(o core.Transition) {
	if o.From != core.RoleActive || !strings.HasPrefix(o.Why, "handing over") || p.h.w.audit.lost {
		return
	}
	s, move := p.seen, p.seen.Term.Move
	m := s.Member(move.To)
	if m == nil || m.Active != record.Fit || m.Obstacle != "" || m.WitnessOnly || s.Control.Drains(m.Node) || !move.Force && !s.Term.IsInSync(m.Node) {
		p.h.w.violate(NoBlindMove, p.h.name+" is "+o.Why)
	}
}

// spell is since when a node has told etcd, without a break, that it is fit.
type spell struct {
	since    time.Duration
	revision int64
	instance record.Instance // 0 while it is not
}

func (h *host) memberWritten(m *record.Member) {
	fit := m.Active == record.Fit && m.Obstacle == ""
	if s := &h.conduct.spell; !fit || s.instance != m.Instance {
		*s = spell{h.w.now, h.w.etcd.records.Revision + 1, onlyIf(fit, m.Instance)}
	}
}

// checkFailback judges a failback when it is decided. A break that etcd had yet to show does not count.
func (p *supervisor) checkFailback(c *record.Change) {
	h, w, again := p.h, p.h.w, p.written == c
	if p.written = c; again || w.audit.lost || !strings.Contains(c.Term.Move.Why, "failback_after") || p.seen.Term.Move.To != "" {
		return
	}
	s := w.host(c.Term.Move.To).conduct.spell
	if !h.FailsBack || s.revision <= p.seen.Revision && (s.instance == 0 || w.now-s.since < h.FailbackAfter*97/100) {
		w.violate(NoEarlyFailback, h.name+" moves the role back to "+c.Term.Move.To)
	}
}

// checkStranding judges the first write of a term, which comes before anyone knows whether its holder can serve.
func (h *host) checkStranding(old, t *record.Term) {
	for _, other := range h.w.hosts {
		struck := old != nil && len(old.InSync) > 0 && old.IsInSync(other.name) && !t.IsInSync(other.name)
		if struck && old.Addresses.Without(h.Addresses) == "" && other.insistsOnSync() && !other.conduct.edited && !h.w.audit.lost {
			h.w.violate(NoStranding, h.name+" strikes "+other.name+" off the in-sync set before it has even tried to promote")
		}
	}
}

// checkFrozenClaim judges what `baton pause` waits for.
func (p *supervisor) checkFrozenClaim(m *record.Member) {
	h := p.h
	if m != nil && m.Frozen && h.runDirFull && h.frozenMark == 0 && !h.conduct.lostRunDir {
		h.w.violate(HandsOff, h.name+" says that it is frozen, but its service would not outlive baton")
	}
}
