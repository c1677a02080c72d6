package sim

import (
	"errors"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
)

var allHooks = []core.Hook{core.BecomeActive, core.BecomeStandby, core.BecomeClustered, core.BecomeDeclustered, core.TriggerFence, core.Restart, core.DataChanged}

// hookSet has a bit for each of allHooks.
type hookSet uint8

func hookBit(hook core.Hook) hookSet { return 1 << slices.Index(allHooks, hook) }

// service is the user's service on one host: a replica of a database to which
// clients write whenever they can reach it.
type service struct {
	active   bool          // from the start of become_active until a demotion succeeds
	promoted bool          // become_active has succeeded, and no demotion has begun
	modeHook record.Digest // the become_clustered that last began
	inMode   bool          // the latest of become_clustered and become_declustered succeeded
	// synchronous are the replicas that get each write before a client is told of it.
	synchronous hostSet
	onDisk      bool // it uses a disk that no gate protects
	modeLost    bool
	toldOfLoss  *supervisor // each instance finds that out for itself
	wedged      bool        // unfit until it is restarted or demoted
	stale       bool        // it lacks a write that a client was told of
}

// hookRun is a hook's process. It outlives the guard that started it.
type hookRun struct {
	core.RunHook
	order  uint64 // the guard's
	ok     bool
	detail string
	jammed bool        // it has not started, and cannot be killed
	data   record.Data // what data_changed read
}

func (h *host) runHook(g *guard, start rules.StartHook) {
	c := &start.Job.Context
	o := core.RunHook{Hook: start.Job.Hook, Term: c.Term, FenceTarget: c.FenceTarget, Standbys: c.Standbys}
	o.Part = onlyIf(start.Job.ID == g.supervisor.hook.ID, g.supervisor.hook.Part)
	w, r := h.w, &hookRun{RunHook: o, order: start.ID, ok: true}
	if h.job != nil {
		w.violate(OneHook, h.name+" starts "+string(o.Hook)+" during "+string(h.job.Hook))
	}
	h.job = r
	if h.hooks && h.jammed&hookBit(o.Hook) != 0 {
		h.jam(g, r)
		return
	}
	takes, timeout := ms/10, h.hookTimeout
	if h.hooks || o.Hook == core.TriggerFence {
		takes = w.between(ms, h.hookTime)
		if slow := g.supervisor.demotion.slowDemotion; o.Hook == core.BecomeStandby && slow > 0 {
			takes, timeout = w.between(slow/2, slow*4/5), slow
		}
		if bit := hookBit(o.Hook); h.hanging&bit != 0 {
			takes, r.ok, r.detail = timeout, false, "timed out"
		} else if h.failing&bit != 0 {
			r.ok, r.detail = false, "exit status 1"
		}
		if w.tracing {
			h.log(strings.TrimSpace("runs " + string(o.Hook) + " " + o.FenceTarget + strings.Join(o.Standbys, " ")))
		}
	}
	if o.Hook == core.DataChanged {
		h.readData(r)
	}
	w.hookStarted(h, g, o)
	onDisk := h.service.onDisk || o.Hook == core.BecomeActive && o.Part != core.AfterAddress && g.supervisor.startsDisk
	h.hookBegan(o, g.supervisor.hookDigest)
	h.service.onDisk = onDisk && h.service.active
	h.checkGate()
	w.after(takes, func() { h.endHook(g, r) })
}

// jam is a hook whose exec never returns, for as long as the fault lasts.
func (h *host) jam(g *guard, r *hookRun) {
	h.log("cannot start ", string(r.Hook))
	h.w.stirred("a hook")
	r.jammed, r.ok, r.detail = true, false, "it could not be started"
	h.conduct.hindered = h.conduct.hindered || h.service.active
	var poll do
	poll = func() {
		if h.job == r && h.jammed&hookBit(r.Hook) != 0 {
			h.w.after(200*ms, poll)
		} else {
			h.endHook(g, r)
		}
	}
	poll()
}

func (h *host) endHook(g *guard, r *hookRun) {
	if h.job != r {
		return
	}
	h.job = nil
	h.hookTookEffect(r)
	g.answer(rules.Done{ID: r.order, Err: onlyIf(!r.ok, errors.New(r.detail))})
}

func (h *host) killHook() {
	if r := h.job; r != nil {
		h.job = nil
		h.log("kills ", string(r.Hook))
	}
}

// hookBegan assumes the worst: a hook does its harm at once, and its good only by succeeding.
func (h *host) hookBegan(o core.RunHook, clusterHook record.Digest) {
	switch s := &h.service; o.Hook {
	case core.BecomeActive:
		*s = service{active: h.hooks}
	case core.BecomeClustered, core.BecomeDeclustered:
		s.synchronous &= onlyIf(s.modeHook == clusterHook, h.w.hostSet(o.Standbys)) // another hook may undo all that the last did
		s.inMode, s.modeLost, s.modeHook = false, false, clusterHook
	case core.BecomeStandby:
		s.promoted = false
	case core.Restart:
		s.active, s.inMode, s.synchronous = h.hooks, false, 0
	case core.DataChanged:
		h.data = record.Data{}
	case core.TriggerFence:
	}
	h.acceptWrites()
}

func (h *host) hookTookEffect(r *hookRun) {
	if !r.ok {
		h.conduct.hindered = h.conduct.hindered || r.Hook == core.BecomeStandby
		return
	}
	switch s := &h.service; r.Hook {
	case core.BecomeActive:
		s.promoted = r.Part != core.AheadOfAddress
		h.replica = replica{vouched: true}
	case core.BecomeStandby:
		if s.active {
			h.log("the service has stopped")
		}
		h.serviceStopped()
	case core.BecomeClustered:
		s.synchronous, s.inMode = h.w.hostSet(r.Standbys), true
		for _, standby := range h.w.hosts {
			if s.synchronous&standby.bit != 0 && !s.stale {
				standby.service.stale = false
			}
			if s.synchronous&standby.bit != 0 && standby.on {
				standby.replica = replica{vouched: true}
			}
		}
	case core.TriggerFence:
		h.w.host(r.FenceTarget).reset("is power-cycled by trigger_fence")
	case core.DataChanged:
		h.data = r.data
	case core.Restart:
		s.wedged = false
	case core.BecomeDeclustered:
		s.inMode = true
	}
}

func (h *host) serviceStopped() {
	h.service = service{stale: h.service.stale}
	h.conduct.hindered, h.conduct.serviceExcused = false, false
}

// acceptWrites leaves behind every replica that the service does not wait for.
func (h *host) acceptWrites() {
	if s := &h.service; s.active && (h.addresses&^h.conduct.letOut != 0 || h.direct) && !h.conduct.serviceExcused {
		for _, replica := range h.w.hosts {
			if replica != h && s.synchronous&replica.bit == 0 {
				replica.service.stale = true
				h.w.leftBehind(h, replica)
			}
		}
	}
}

// serves reports whether a client would get an answer here, the network permitting.
func (h *host) serves() bool { return h.service.promoted && (h.addresses != 0 || h.Addresses == "") }

func (w *world) hostSet(names []string) (set hostSet) {
	for _, name := range names {
		set |= w.host(name).bit
	}
	return set
}
