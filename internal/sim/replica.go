package sim

import (
	"slices"
	"strconv"

	"baton/internal/core"
	"baton/internal/record"
)

// reportEvery is how often a service that reports on its replication is looked at.
const reportEvery = 250 * ms

// replica is what outlasts a reboot of a service that reports on its replication.
type replica struct {
	// vouched: it has been promoted or has caught up, since its host booted.
	vouched bool
	// restored: its disk was put back, and it has not caught up since.
	restored bool
}

func (s *settings) reportsReplication() bool { return s.reports && s.hooks && !s.WitnessOnly }

// reportReplica is one look of a replicated step's duty.
func (p *supervisor) reportReplica() {
	h, w := p.h, p.h.w
	p.reporting.set(w.now + reportEvery)
	if slices.ContainsFunc(w.hosts, h.follows) {
		h.replica = replica{vouched: true}
	}
	own := record.Copy{InDoubt: !h.replica.vouched}
	if s := p.seen; s != nil && s.Term != nil && !s.Term.IsHeld() {
		own.Term = s.Term.Number + 1
		own.Extent, _ = record.ParseNumber(strconv.Itoa(onlyIf(!h.replica.restored, 1)))
	}
	p.step(core.CopyChanged{Copy: own})
	if !h.service.promoted {
		return
	}
	var keeping []string
	for _, other := range w.hosts {
		if other != h && other.on && !other.stalled {
			keeping = append(keeping, other.name)
		}
	}
	p.step(core.StandbysSeen{Keeping: keeping})
	if s := &h.service; s.modeLost && !s.inMode && s.toldOfLoss != p {
		s.toldOfLoss = p
		p.step(core.ModeLost{Why: "somebody changed it"})
	}
}

// follows reports whether h gets every write of an active that has them all, and so catches up with no hook.
func (h *host) follows(active *host) bool {
	whole := active.service.promoted && !active.service.stale && !active.replica.restored
	linked := !h.stalled && !h.isolated && !active.isolated
	return whole && linked && active.service.synchronous&h.bit != 0
}

// forgetMode leaves out the writes that slip through before the service is next looked at, which no rule can save.
func (h *host) forgetMode() {
	if s := &h.service; h.reportsReplication() && s.promoted && s.inMode {
		s.inMode, s.modeLost, s.toldOfLoss = false, true, nil
	}
}

// askRestart is `baton postgresql restart` on the active node: the driver says so, and stops the server.
func (h *host) askRestart() {
	if h.restartHook && h.ChecksActive && h.service.promoted && h.supervisor.running() {
		h.supervisor.step(core.RestartAsked{})
		h.service.wedged = true
	}
}

// restoreSnapshot powers a standby off, and takes its latest writes. With two such, or the holder, nothing would be left to compare with.
func (h *host) restoreSnapshot() {
	t := h.w.etcd.records.Term
	first := !slices.ContainsFunc(h.w.hosts, func(other *host) bool { return other.replica.restored })
	if h.reportsReplication() && first && t != nil && t.Serving && t.Holder.Node != h.name && len(t.InSync) > 1 {
		h.powerOff()
		h.replica.restored = true
	}
}

// checkRestored judges a promotion. The last node in sync, or one that an operator names, is taken as it is.
func (w *world) checkRestored(h *host, term uint64) {
	if h.replica.restored && !h.conduct.bidAlone && h.conduct.forgiven != term && !w.audit.lost {
		w.breach(NoStale, h.name+" is promoted, though its disk was put back to a snapshot")
	}
}
