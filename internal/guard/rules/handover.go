// A guard can die, and run_dir can vanish. So the supervisor keeps its own account
// of the service, and a replacement guard starts from that.

package rules

import "baton/internal/core"

// Handover is the supervisor's account, which follows all that passes between it and the guard.
type Handover struct {
	Deadline core.SetDeadline // with the confirmation that is still owed
	// MayBeActive is by the mark that this instance found, or by what it has done since.
	MayBeActive bool
	// Secured: the term is frozen, and has been confirmed as such to this instance or a predecessor.
	Secured bool
	// Thawing: the term was frozen, and no guard has confirmed its thaw.
	Thawing bool
	// Promoted: this instance has begun become_active, and no demotion has ended since.
	Promoted bool
	// Demoting: a callback has begun the demotion, and its Job has yet to follow.
	Demoting bool
	// Gate: an earlier instance's gate may be in the kernel, whatever the settings say now.
	Gate bool

	job *Job // unanswered
}

// Inherit returns the account of a new instance.
func Inherit(found core.Inherited) Handover {
	h := Handover{MayBeActive: found.Active || found.Frozen != 0, Secured: found.Frozen != 0, Gate: found.Gate}
	if h.Secured {
		h.Deadline = core.SetDeadline{Term: found.Frozen, Until: core.Never, Frozen: true}
	}
	return h
}

// Sent notes what the supervisor has told the guard.
func (h *Handover) Sent(event Event) {
	switch e := event.(type) {
	case Deadline:
		h.Promoted = h.Promoted || h.Deadline.Frozen // by a predecessor
		h.MayBeActive = h.MayBeActive || e.LeftActive
		if e.Confirm == 0 {
			e.Confirm = h.Deadline.Confirm
		}
		wasFrozen := h.Thawing || h.Deadline.Frozen
		h.Thawing = wasFrozen && !e.Frozen && e.Term != 0
		h.Deadline, h.Secured = core.SetDeadline(e), h.Secured && e.Frozen
	case Job:
		h.job, h.Demoting = &e, false
		h.Promoted = h.Promoted || e.Hook == core.BecomeActive
		h.MayBeActive = h.MayBeActive || e.Hook == core.BecomeActive || e.Hook == core.BecomeStandby
	case CallbackBegan:
		h.Demoting, h.MayBeActive = true, true
	case ShutGate:
		h.Gate, h.MayBeActive, h.Promoted = true, true, false
	}
}

// Heard notes what the guard has answered.
func (h *Handover) Heard(event core.Event) {
	switch e := event.(type) {
	case core.HookDone:
		if h.job == nil || h.job.ID != e.ID {
			return // the core has given up on that one
		}
		if h.job.Hook == core.BecomeStandby {
			h.Promoted, h.MayBeActive = false, !e.OK
		}
		h.job = nil
	case core.DeadlineSet:
		if h.Deadline.Confirm == e.ID {
			h.Deadline.Confirm, h.Thawing, h.Secured = 0, false, h.Deadline.Frozen && e.CannotFreeze == ""
		}
	case core.GuardTripped:
		h.Promoted = false
	}
}

// LoseGuard settles the hook whose end nobody saw. A demotion may run twice, so it is
// returned, to be sent again. Any other has failed: that is returned for the core.
func (h *Handover) LoseGuard() (again *Job, failed *core.HookDone) {
	if h.job == nil || h.job.Hook == core.BecomeStandby {
		return h.job, nil
	}
	failed, h.job = &core.HookDone{ID: h.job.ID, Detail: "the guard process was lost while it ran"}, nil
	return nil, failed
}
