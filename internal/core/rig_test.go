package core

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"
	"testing"
	"time"

	"baton/internal/record"
)

// The tests in this package each show one rule of docs/how-it-works.md on one
// node, a, whose peers are only records. The simulator tries the rules together.

const (
	ms         = time.Millisecond
	timeout    = 2500 * ms
	ttl        = 5 * time.Second
	checkLapse = 5 * time.Second
	hookTime   = 10 * time.Second

	addressX record.Addresses = "192.0.2.100"
	addressY record.Addresses = "192.0.2.101"
)

var errAway = errors.New("etcd is away")

func profile(node string) record.Profile {
	id := record.Instance(node[0])
	return record.Profile{
		Peer: record.Peer{Node: node, Instance: id}, Host: id, Takeover: record.TakeoverAny, Addresses: addressX, ClusterHook: "first",
		Timings: record.Timings{FailoverTimeout: timeout, LeaseTTL: ttl, Grace: record.Unlimited}, Fencing: record.Fencing{Wait: hookTime},
	}
}

func peer(node string) record.Member {
	return record.Member{Profile: profile(node), Active: record.Fit, Standby: record.Fit, Rev: 1}
}

// heldBy is a running term of another node.
func heldBy(node string, witnesses ...string) *record.Term {
	p := profile(node)
	t := &record.Term{
		Number: 7, Generation: 1, Holder: p.Peer, State: record.Held, Timings: p.Timings, Fencing: p.Fencing,
		Serving: true, Story: record.Story{Served: true},
	}
	for _, name := range witnesses {
		t.Witnesses = append(t.Witnesses, record.Witness{Peer: profile(name).Peer})
	}
	return t
}

func endedOf(node string) *record.Term {
	t := heldBy(node)
	t.End("it crashed")
	return t
}

func releasedBy(node string) *record.Term {
	t := heldBy(node)
	t.Release("it stopped")
	t.Freed = addressX
	return t
}

// rig is the world around a. Its zero switches are a sound world, which answers every order within a millisecond.
type rig struct {
	t    *testing.T
	cfg  Config
	n    *Node
	now  Time
	due  []timedEvent
	etcd record.Snapshot

	etcdAway, writesFail bool
	replyDelay           time.Duration
	unfit                bool
	silent               map[string]bool // peers that do not answer heartbeats
	failing, hanging     map[Hook]bool
	probeAnswer          Probed
	guardIsSilent        bool
	cannotFreeze         string

	orders    []Order
	hooks     []RunHook
	probe     SetProbe
	nextProbe Time
	nextCheck Time
	inForce   record.Addresses
	raised    bool
	deadline  SetDeadline
}

type timedEvent struct {
	at    Time
	event Event
}

func newRig(t *testing.T, term *record.Term, peers ...record.Member) *rig {
	t.Parallel()
	r := &rig{t: t, silent: map[string]bool{}, failing: map[Hook]bool{}, hanging: map[Hook]bool{}, probeAnswer: Probed{Quiet: true}}
	r.cfg = Config{
		Profile: profile("a"), ChecksActive: true, ChecksStandby: true, Deadman: checkLapse, ClusterDeadman: checkLapse,
		Demotes: true, DemotionTimeout: hookTime, KillLimit: 7 * time.Second, Probe: true, AddressLinger: 3 * time.Second, FreshKey: record.Key{1},
	}
	r.etcd = record.Snapshot{Revision: 1, RaftTerm: 1, Term: term, TermRev: 1, Members: peers}
	if term.IsHeld() {
		r.etcd.Lock = record.Lock{Node: term.Holder.Node, Rev: 1, Leased: true}
	}
	return r
}

// activeRig is a, serving and clustered, with the named peers as its witnesses.
func activeRig(t *testing.T, tune func(*Config), witnesses ...string) *rig {
	r := newRig(t, nil)
	for i, name := range witnesses {
		m := peer(name)
		m.Heartbeat = netip.AddrPortFrom(netip.IPv6Loopback(), uint16(i+2))
		r.etcd.Members, r.silent[name] = append(r.etcd.Members, m), false
	}
	r.cfg.Heartbeat = netip.AddrPortFrom(netip.IPv6Loopback(), 1)
	if tune != nil {
		tune(&r.cfg)
	}
	r.run(2 * time.Second)
	r.want(r.serves() && len(r.etcd.Term.Witnesses) == len(witnesses), "a serves, with its witnesses")
	r.orders, r.hooks = nil, nil
	return r
}

func (r *rig) want(holds bool, claim string) {
	r.t.Helper()
	if !holds {
		r.t.Fatalf("at %v, want: %s\nterm: %+v\nnode: %+v\nhooks: %+v", r.now, claim, r.etcd.Term, r.n.Local(), r.hooks)
	}
}

func (r *rig) serves() bool {
	return r.n.Local().Role == RoleActive && (r.raised || r.cfg.Addresses == "")
}

func (r *rig) ran(hook Hook) bool {
	return slices.ContainsFunc(r.hooks, func(h RunHook) bool { return h.Hook == hook })
}

func (r *rig) inSync(nodes ...string) bool { return slices.Equal(r.etcd.Term.InSync, nodes) }

func count[O Order](r *rig) (n int) {
	for _, order := range r.orders {
		if _, is := order.(O); is {
			n++
		}
	}
	return n
}

func (r *rig) post(delay time.Duration, e Event) {
	r.due = append(r.due, timedEvent{r.now + delay, e})
	slices.SortStableFunc(r.due, func(a, b timedEvent) int { return cmp.Compare(a.at, b.at) })
}

// change is a write by somebody else.
func (r *rig) change(edit func(*record.Snapshot)) {
	term := r.etcd.Term
	r.etcd.Revision++
	r.etcd.Members = slices.Clone(r.etcd.Members)
	edit(&r.etcd)
	if r.etcd.Term != term {
		r.etcd.TermRev = r.etcd.Revision
	}
	r.post(ms, Changed{})
}

func (r *rig) pause(on bool) {
	r.change(func(s *record.Snapshot) { s.Control.Paused, s.ControlRev = on, s.Revision })
}

func (r *rig) reload(edit func(*Config)) {
	edit(&r.cfg)
	r.post(0, Reconfigured{Config: r.cfg})
}

func (r *rig) run(span time.Duration) { r.runUntil(span, func() bool { return false }) }

// await runs until done holds, and returns how long that took.
func (r *rig) await(claim string, done func() bool) time.Duration {
	r.t.Helper()
	began := r.now
	r.runUntil(2*time.Minute, done)
	r.want(done(), claim)
	return r.now - began
}

func (r *rig) runUntil(span time.Duration, done func() bool) {
	r.t.Helper()
	if r.n == nil {
		r.n, r.inForce = New(r.now, r.cfg), cmp.Or(r.cfg.Inherited.Pinned, r.cfg.Addresses)
		r.post(0, LinkChanged{Up: true})
	}
	end := r.now + span
	for range 100_000 {
		at := min(r.n.Wake(), r.nextCheck)
		if len(r.due) > 0 {
			at = min(at, r.due[0].at)
		}
		if r.probe.Interval != 0 {
			at = min(at, r.nextProbe)
		}
		if done() {
			return
		}
		if r.now = min(max(r.now, at), end); at > end {
			return
		}
		for _, order := range r.n.Step(r.now, r.nextEvent()) {
			r.orders = append(r.orders, order)
			r.obey(order)
		}
	}
	r.t.Fatal("the node spins")
}

func (r *rig) nextEvent() Event {
	switch {
	case len(r.due) > 0 && r.due[0].at <= r.now:
		e := r.due[0].event
		r.due = r.due[1:]
		return e
	case r.nextCheck <= r.now:
		r.nextCheck = r.now + time.Second
		r.post(0, Checked{Verdict: AsStandby, Result: record.Fit})
		if r.unfit {
			return Checked{Verdict: AsActive, Result: record.Unfit, Detail: "it is down"}
		}
		return Checked{Verdict: AsActive, Result: record.Fit}
	case r.probe.Interval != 0 && r.nextProbe <= r.now:
		round := r.probeAnswer
		round.Sent, r.nextProbe = r.now-r.probe.Listen, r.now+r.probe.Interval
		return round
	}
	return Tick{}
}

func (r *rig) obey(order Order) {
	switch o := order.(type) {
	case Read:
		r.reply(o.Request)
	case WriteTerm:
		r.writeTerm(o.Change)
		r.reply(o.Request)
	case WriteMember:
		r.writeMember(o.Change)
		r.reply(o.Request)
	case RunHook:
		if r.hooks = append(r.hooks, o); !r.hanging[o.Hook] {
			r.post(ms, HookDone{ID: o.ID, OK: !r.failing[o.Hook]})
		}
	case KillHook:
		r.post(ms, HookDone{ID: o.ID})
	case SetDeadline:
		if r.deadline = o; o.Confirm != 0 && !r.guardIsSilent {
			r.post(ms, DeadlineSet{ID: o.Confirm, CannotFreeze: r.cannotFreeze})
		}
	case RaiseAddress:
		r.raised = true
		r.post(0, AddressRaised{})
	case DropAddress:
		r.raised = false
		r.post(0, AddressDropped{})
	case SetAddresses:
		r.inForce = o.Addresses
	case SetProbe:
		r.probe, r.nextProbe = o, r.now+o.Listen
	case SendHeartbeat:
		if !r.silent[string(rune(o.Beat.Witness))] {
			r.post(ms+r.replyDelay, Ack{Beat: o.Beat})
		}
	}
}

func (r *rig) reply(request Request) {
	if s := r.etcd; r.etcdAway || r.writesFail && request.Kind == TermRequest {
		r.post(ms, Reply{Request: request, Err: errAway})
	} else {
		r.post(ms+r.replyDelay, Reply{Request: request, Snapshot: &s})
	}
}

func (r *rig) writeTerm(c *record.Change) {
	s := &r.etcd
	if r.etcdAway || r.writesFail || !c.Possible(s) {
		return
	}
	s.Revision++
	s.Term, s.TermRev, s.Key = c.Term, s.Revision, cmp.Or(c.Key, s.Key)
	switch c.Lock {
	case record.TakeLock:
		s.Lock = record.Lock{Node: c.Term.Holder.Node, Rev: s.Revision, Leased: true}
	case record.DropLock:
		s.Lock = record.Lock{}
	case record.KeepLock:
	}
}

func (r *rig) writeMember(c record.MemberChange) {
	s := &r.etcd
	if r.etcdAway {
		return
	}
	s.Revision++
	s.Members = slices.DeleteFunc(slices.Clone(s.Members), func(m record.Member) bool { return m.Node == c.Node })
	if c.Member != nil {
		s.Members = slices.Insert(s.Members, 0, *c.Member)
		s.Members[0].Rev = s.Revision
	}
}

// near allows for the rig's latencies and the node's polls.
func near(got, want time.Duration) bool { return got >= want && got <= want+ttl/4 }
