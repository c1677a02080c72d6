package sim

import (
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// callTimeout is when the daemon gives a request up. The request does not know that.
const callTimeout = 3 * time.Second

func (h *host) reachesEtcd() bool { return !h.isolated && !h.noEtcd && h.w.etcd.up() }

func (h *host) etcdDelay() time.Duration {
	delay := h.w.between(ms/4, ms)
	if h.slowEtcd > 0 {
		delay += h.w.between(0, h.slowEtcd)
	}
	return delay
}

// call is one request to etcd. It may be carried out late, twice or never, and is answered once.
type call struct {
	from    *host
	request core.Request
	term    *record.Change
	member  record.MemberChange
	lease   *lease
	session *session

	// The answer goes to a supervisor's core, or else to then, where nil is an error.
	caller *supervisor
	then   func(*record.Snapshot)

	sent     time.Duration
	tries    int
	answered bool
	answer   answer // room for the first
}

func (p *supervisor) call(c *call) {
	ttl := p.h.Timings.LeaseTTL
	if c.term != nil {
		ttl = c.term.Term.Timings.LeaseTTL
	}
	c.session = p.session(ttl)
	c.from, c.caller, c.lease = p.h, p, c.session.lease
	c.send()
}

func (c *call) send() {
	w := c.from.w
	c.sent = w.now
	w.schedule(w.now+w.between(ms/4, ms), c)
}

// happen is a copy of the request on the last stretch to etcd.
func (c *call) happen() {
	h, w := c.from, c.from.w
	write, first := c.term != nil || c.member.Node != "", c.tries == 0
	c.tries++
	switch {
	case first && write && h.lateEtcd > 0:
		c.giveUp()
		c.again(h.lateEtcd)
	case first && h.slowEtcd > 0:
		c.reply(c.sent+callTimeout, nil, errTimeout)
		c.again(h.etcdDelay())
	case !h.reachesEtcd():
		if first || c.tries == 2 {
			c.giveUp()
		}
		if c.tries < 4 && w.oneIn(2) {
			c.again(w.between(0, time.Second))
		}
	default:
		c.execute()
		if first && write && w.oneIn(16) {
			c.again(w.between(0, time.Second))
		}
	}
}

func (c *call) again(delay time.Duration) {
	w := c.from.w
	w.schedule(w.now+delay, c)
	w.audit.inFlight = max(w.audit.inFlight, w.now+delay)
}

// giveUp fails the call, at once as a refused connection does, or at its timeout.
func (c *call) giveUp() {
	w := c.from.w
	c.reply(pick(w, w.now+ms, c.sent+callTimeout), nil, errTimeout)
}

func (c *call) execute() {
	h, e := c.from, &c.from.w.etcd
	var err error
	switch {
	case c.term != nil:
		err = e.writeTerm(c.term, c.lease)
	case c.member.Node != "":
		err = e.writeMember(h, c.member, c.lease)
	}
	switch at := h.w.now + h.etcdDelay(); {
	case h.noReplies:
		c.giveUp()
	case err != nil:
		c.reply(at, nil, err)
		if c.caller != nil && !e.has(c.lease) {
			c.session.renewal.set(min(c.session.renewal.due, at+20*ms))
		}
	default:
		c.reply(at, e.records, nil)
	}
}

type answer struct {
	call *call
	core.Reply
}

func (c *call) reply(at time.Duration, s *record.Snapshot, err error) {
	if c.answered {
		return
	}
	a := &c.answer
	if a.call != nil {
		a = new(answer)
	}
	*a = answer{c, core.Reply{Request: c.request, Snapshot: s, Err: err}}
	c.from.w.schedule(at, a)
}

func (a *answer) happen() {
	switch c, p := a.call, a.call.caller; {
	case c.answered:
	case p == nil:
		c.answered = true
		c.then(a.Snapshot)
	case p.ready(a):
		c.answered = true
		if a.Snapshot != nil && (p.seen == nil || a.Snapshot.Revision >= p.seen.Revision || c.sent > p.seenAt) {
			p.seen, p.seenAt = a.Snapshot, p.h.w.now
		}
		p.step(&a.Reply)
	}
}

// session keeps one lease alive. There is one for each lease_ttl that a
// supervisor has used, since a term keeps its own through a reload.
type session struct {
	ttl     time.Duration
	lease   *lease
	renewal *timer
}

func (p *supervisor) session(ttl time.Duration) *session {
	for _, s := range p.sessions {
		if s.ttl == ttl {
			return s
		}
	}
	s := &session{ttl: ttl}
	s.renewal = p.newTimer(func() { p.renew(s) })
	s.renewal.set(p.h.w.now)
	p.sessions = append(p.sessions, s)
	return s
}

func (p *supervisor) renews(l *lease) bool {
	return slices.ContainsFunc(p.sessions, func(s *session) bool { return s.lease == l })
}

func (p *supervisor) revokeLeases() {
	for _, s := range p.sessions {
		p.h.w.etcd.revoke(s.lease)
	}
}

// renew gets another lease when the session's is lost.
func (p *supervisor) renew(s *session) {
	h, w, e := p.h, p.h.w, &p.h.w.etcd
	switch next := w.now + max(s.ttl, time.Second)/3; {
	case h.reachesEtcd() && e.has(s.lease):
		s.lease.expires = w.now + s.lease.ttl
		s.renewal.set(next)
	case h.reachesEtcd() && !e.full && !h.noReplies:
		ttl := max((s.ttl + time.Second - 1).Truncate(time.Second), leastTTL)
		s.lease = &lease{ttl: ttl, expires: w.now + ttl}
		e.leases = append(e.leases, s.lease)
		p.post(ms, core.Changed{})
		s.renewal.set(next)
	default:
		s.renewal.set(w.now + 500*ms)
	}
}
