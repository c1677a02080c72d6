package sim

import (
	"errors"
	"fmt"

	"baton/internal/core"
	"baton/internal/record"
)

var errPastTerm = errors.New("the writer's term is not running")

func demand(s *record.Snapshot) (*record.Change, error) { return core.Demand(s), nil }

// checkDemand judges a host that has just taken the term after old.
func (h *host) checkDemand(old *record.Term) {
	w := h.w
	if h.Takeover != record.TakeoverOnDemand || old == nil || old.State != record.Ended || w.audit.lost {
		return
	}
	if old.Holder.Node != h.name && old.Move.To != h.name && w.audit.demanded != old.Number {
		w.violate(NoUnasked, fmt.Sprintf("%s takes over from term %d, and no client has asked", h.name, old.Number))
	}
}

// putData is a write by the service, which may have been deposed without knowing it.
func (h *host) putData() {
	w, e := h.w, &h.w.etcd
	term := onlyIf(h.service.active, h.conduct.term)
	delay := h.lateEtcd + h.etcdDelay()
	w.audit.inFlight = max(w.audit.inFlight, w.now+delay)
	w.after(delay, func() {
		switch t := e.records.Term; {
		case !h.reachesEtcd() || e.full:
			w.operator.refusal = errTimeout
		case !t.IsHeld() || t.Number != term || t.Holder.Node != h.name:
			w.operator.refusal = errPastTerm
		default:
			s := e.edit()
			s.Data, s.DataRev = record.Data{Format: record.Format, Seq: s.Data.Seq + 1, Term: term, AppVersion: h.AppVersion}, s.Revision
			h.data, w.operator.refusal = s.Data, nil
			w.log("etcd", "the data is changed by ", h.name)
			return
		}
		w.log("*", "failed: ", w.operator.refusal.Error())
	})
}

// readData is the first thing that data_changed does, so it misses whatever is written while it runs.
func (h *host) readData(r *hookRun) {
	if data := h.w.etcd.records.Data; !h.reachesEtcd() {
		r.ok, r.detail = false, errTimeout.Error()
	} else if !data.HeldBack(h.AppVersion) {
		r.data = data
	}
}

func (h *host) lacksData() bool {
	data := h.w.etcd.records.Data
	return h.TakesData && !h.WitnessOnly && data.Seq != 0 && data.AppVersion == h.AppVersion && h.data != data && !h.w.audit.lost
}

func (h *host) checkData() {
	if h.lacksData() {
		h.w.violate(NoOldData, fmt.Sprintf("%s starts become_active with change %d of %d", h.name, h.data.Seq, h.w.etcd.records.Data.Seq))
	}
}
