package sim

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

const (
	leastTTL   = 2 * time.Second
	sweepEvery = 500 * ms
)

var (
	errTimeout = errors.New("etcd did not answer")
	errNoSpace = errors.New("etcd is out of space")
	errNoLease = errors.New("etcd has no such lease")
)

type lease struct {
	ttl, expires time.Duration
}

// contents are what a backup holds.
type contents struct {
	records *record.Snapshot // replaced at each change, so that replies can share it
	leases  []*lease
	lock    *lease
	members [maxNodes]*lease
}

type etcd struct {
	w *world
	contents
	down, full bool
	leaderAt   time.Duration // an election runs until then
	backup     contents
	sweep      *timer
}

func (e *etcd) open(w *world) {
	e.w, e.records = w, &record.Snapshot{Revision: 1, RaftTerm: 1}
	e.backup = e.contents
	e.sweep = w.newTimer(func() {
		for i := len(e.leases) - 1; i >= 0 && e.up(); i-- {
			if l := e.leases[i]; w.now >= l.expires {
				e.revoke(l)
			}
		}
		e.sweep.set(w.now + sweepEvery)
	})
	e.sweep.set(w.between(0, sweepEvery))
}

func (e *etcd) up() bool { return !e.down && e.w.now >= e.leaderAt }

func (e *etcd) has(l *lease) bool { return slices.Contains(e.leases, l) }

// elect gives etcd a new leader after a pause, which restarts every lease's countdown.
func (e *etcd) elect(pause time.Duration) {
	next := *e.records
	next.RaftTerm++
	e.records, e.leaderAt = &next, max(e.leaderAt, e.w.now+pause)
	for _, l := range e.leases {
		l.expires = e.leaderAt + l.ttl + time.Second
	}
}

func (e *etcd) setDown(down bool) {
	if e.down && !down {
		e.elect(0)
		e.hint(0)
	}
	e.down = down
}

func (e *etcd) takeBackup() {
	e.backup = e.contents
	e.backup.leases = slices.Clone(e.leases)
}

// replace is a wipe or a restore.
func (e *etcd) replace(c contents) {
	e.w.recordsLost()
	// A lock that comes back with no write of the term restarts nobody's count.
	e.w.audit.forgotten = e.w.audit.forgotten || c.records.Locked() && !e.records.Locked() && !c.records.Term.Before(e.records.Term)
	e.contents = c
	e.leases = slices.Clone(c.leases)
	e.elect(0)
	e.hint(0)
}

// recoverFrom is `baton etcd recover` on a member whose copy is c.
func (e *etcd) recoverFrom(c contents) {
	if t := c.records.Term; t != nil {
		records, marked := *c.records, *t
		marked.Recovered = true
		records.Term, c.records = &marked, &records
	}
	e.replace(c)
}

func (e *etcd) edit() *record.Snapshot {
	next := *e.records
	next.Revision++
	e.records = &next
	e.w.stirred("a write to etcd")
	e.hint(next.Revision)
	return &next
}

func (e *etcd) hint(revision int64) {
	s := e.records
	for _, h := range e.w.hosts {
		if p := h.supervisor; p.alive() && !h.noHints && !h.noReplies && h.reachesEtcd() {
			e.w.schedule(e.w.now+h.etcdDelay()+ms/2, &hint{p, s, revision})
		}
	}
}

// hint is a watch event. It carries the term if that is what was written.
type hint struct {
	p        *supervisor
	records  *record.Snapshot
	revision int64
}

func (m *hint) happen() {
	if m.p.ready(m) {
		m.p.step(core.Changed{Revision: m.revision, Term: onlyIf(m.records.TermRev == m.revision, m.records.Term)})
	}
}

func (e *etcd) revoke(l *lease) {
	i := slices.Index(e.leases, l)
	if i < 0 {
		return
	}
	e.leases = slices.Delete(e.leases, i, i+1)
	if e.lock == l {
		e.deleteLock()
	}
	if i := slices.Index(e.members[:], l); i >= 0 {
		h := e.w.hosts[i]
		e.w.log("etcd", h.name, "'s member key is gone")
		e.putMember(h, nil, nil)
	}
}

func (e *etcd) deleteLock() {
	if e.lock != nil {
		e.w.log("etcd", e.records.Lock.Node, "'s lock is gone")
		e.edit().Lock, e.lock = record.Lock{}, nil
	}
}

func (e *etcd) putMember(h *host, m *record.Member, l *lease) {
	s := e.edit()
	members := make([]record.Member, 0, len(s.Members)+1)
	members = slices.DeleteFunc(append(members, s.Members...), func(m record.Member) bool { return m.Node == h.name })
	if m != nil {
		at, _ := slices.BinarySearchFunc(members, h.name, func(m record.Member, name string) int { return cmp.Compare(m.Node, name) })
		members = slices.Insert(members, at, *m)
		members[at].Rev = s.Revision
	}
	s.Members, e.members[h.udp.Port()-1] = members, l
}

func (e *etcd) writeMember(h *host, c record.MemberChange, l *lease) error {
	var rev int64
	if m := e.records.Member(c.Node); m != nil {
		rev = m.Rev
	}
	switch {
	case c.Member != nil && e.full:
		return errNoSpace
	case rev != c.IfRev:
	case c.Member == nil:
		e.putMember(h, nil, nil)
	case !e.has(l):
		return errNoLease
	default:
		h.memberWritten(c.Member)
		e.putMember(h, c.Member, l)
	}
	return nil
}

// writeTerm spells the conditions out, so that it does not rest on the core's own Change.Possible.
func (e *etcd) writeTerm(c *record.Change, l *lease) error {
	old := e.records
	switch {
	case e.full:
		return errNoSpace
	case old.TermRev != c.IfTermRev || c.IfLockRev != 0 && old.Lock.Rev != c.IfLockRev || c.OnControl && old.ControlRev != c.IfControlRev:
		return nil
	case c.Lock == record.TakeLock && !e.has(l):
		return errNoLease
	}
	s := e.edit()
	if c.Control != nil {
		s.Control, s.ControlRev = *c.Control, s.Revision
	}
	if c.Term == nil {
		return nil
	}
	s.Term, s.TermRev, s.Key = c.Term, s.Revision, cmp.Or(c.Key, s.Key)
	switch c.Lock {
	case record.TakeLock:
		s.Lock, e.lock = record.Lock{Node: c.Term.Holder.Node, Rev: s.Revision, Leased: true}, l
	case record.DropLock:
		s.Lock, e.lock = record.Lock{}, nil
	case record.KeepLock:
	}
	if e.w.tracing {
		e.w.log("etcd", describe(c.Term))
	}
	e.w.termWritten(old.Term, c.Term)
	e.w.host(c.Term.Holder.Node).checkGate()
	return nil
}

func describe(t *record.Term) string {
	text := fmt.Sprintf("%s's term %d is %s", t.Holder.Node, t.Number, t.State)
	list := func(label string, names []string) {
		if len(names) > 0 {
			text += fmt.Sprintf(", %s %v", label, names)
		}
	}
	if t.Serving {
		text += ", serving"
	}
	if t.Frozen {
		text += ", frozen"
	}
	if t.Move.To != "" {
		text += ", moving to " + t.Move.To
	}
	if t.Error != "" {
		text += ", in error"
	}
	list("witnesses", witnessNames(t, false))
	list("withdrawn", witnessNames(t, true))
	list("in sync", t.InSync)
	list("unproven", suspectNames(t.Unproven))
	list("presumed stopped", suspectNames(t.Presumed))
	if !t.IsHeld() {
		text += ": " + t.Story.Ended
	}
	return text
}

func witnessNames(t *record.Term, withdrawn bool) (names []string) {
	for _, w := range t.Witnesses {
		if w.Withdrawn == withdrawn {
			names = append(names, w.Node)
		}
	}
	return names
}

func suspectNames(suspects []record.Suspect) (names []string) {
	for _, s := range suspects {
		names = append(names, s.Node)
	}
	return names
}
