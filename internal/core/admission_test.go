package core

import (
	"strings"
	"testing"
	"time"

	"baton/internal/core/placement"
	"baton/internal/record"
)

// poolRig is a rig whose pool answers AskTolerance: from its copy, and from etcd.
type poolRig struct {
	*rig
	inCopy, inEtcd int
	answered       int // of the rig's orders
}

func newPoolRig(t *testing.T, term *record.Term, inCopy, inEtcd int) *poolRig {
	r := &poolRig{rig: newRig(t, term), inCopy: inCopy, inEtcd: inEtcd}
	r.cfg.Pooled, r.cfg.MinFailuresTolerated = true, 1
	return r
}

func (r *poolRig) runUntil(span time.Duration, done func() bool) {
	r.rig.runUntil(span, func() bool {
		for ; r.answered < len(r.orders); r.answered++ {
			r.answer(r.orders[r.answered])
		}
		return done()
	})
}

func (r *poolRig) run(span time.Duration) {
	for end := r.now + span; r.now < end; {
		r.runUntil(10*ms, func() bool { return false })
	}
}

func (r *poolRig) answer(order Order) {
	switch o := order.(type) {
	case AskPlacement:
		r.post(ms, Placed{Term: o.Term})
	case AskTolerance:
		failures := r.inEtcd
		if o.Term == 0 {
			failures = r.inCopy
		}
		answer := Tolerated{AskTolerance: o, Tolerance: placement.Tolerance{Failures: failures, Breaking: [][]string{{"b"}}, Stranded: []string{"db"}}}
		if failures < 0 {
			answer.Err = errAway
		}
		r.post(ms, answer)
	}
}

func TestAFirstStartWaitsForTheMarginAndSaysWhy(t *testing.T) {
	r := newPoolRig(t, nil, 0, 0)
	r.run(10 * time.Second)
	me := r.etcd.Member("a")
	r.want(r.etcd.Term == nil, "no term is taken")
	r.want(me.Obstacle == record.NoMargin && strings.Contains(me.Trouble, "losing b would leave no node for db"), "the member says why")
	r.want(me.Offer().NoMargin, "the pool knows that the node could run it, or the nodes would hold each other back")
	r.want(!me.Offer().Eligible, "no room is kept for it")
	r.inCopy, r.inEtcd = 1, 1
	r.run(5 * time.Second)
	me = r.etcd.Member("a")
	r.want(r.serves() && me.Obstacle == "" && me.Trouble == "" && !r.etcd.Term.IsFirstStart(), "it starts once there is room")
}

func TestAFirstStartWaitsAMomentForANodeThatHasYetToAskAgain(t *testing.T) {
	r, b := newPoolRig(t, nil, 1, 1), peer("b")
	b.Obstacle = record.NoMargin
	r.etcd.Members = []record.Member{b}
	r.run(askAgainAfter + 500*ms)
	r.want(r.etcd.Term == nil, "b has time to ask")
	r.run(3 * time.Second)
	r.want(r.serves(), "but a node that has no margin holds nobody else back")
}

func TestAReloadLetsAHeldBackServiceStart(t *testing.T) {
	r := newPoolRig(t, nil, 0, 0)
	r.run(3 * time.Second)
	r.reload(func(c *Config) { c.MinFailuresTolerated = 0 })
	r.run(3 * time.Second)
	r.want(r.serves(), "a serves")
}

func TestAFirstStartGivesWayIfEtcdShowsThatAnotherCameFirst(t *testing.T) {
	r := newPoolRig(t, nil, 1, 0)
	r.run(20 * time.Second)
	r.want(r.etcd.Term.Number > 1 && r.etcd.Term.Number < 8, "it tries again, ever more slowly")
	r.want(!r.ran(BecomeActive) && r.etcd.Term.IsFirstStart() && r.etcd.Term.Failures == 0, "it is not promoted, and has not failed")
}

func TestAFirstStartIsNotLetInBySilence(t *testing.T) {
	r := newPoolRig(t, nil, 1, -1)
	r.run(10 * time.Second)
	r.want(!r.ran(BecomeActive), "it is not promoted")
	r.inEtcd = 1
	r.run(3 * time.Second)
	r.want(r.serves(), "it serves once etcd has answered")
}

func TestOnlyAFirstStartIsHeldBack(t *testing.T) {
	unserved := func(term *record.Term, first bool) *record.Term {
		term.Story.Served, term.FirstStart = false, first
		return term
	}
	served := releasedBy("b")
	served.FirstStart = true
	for name, c := range map[string]struct {
		term    *record.Term
		ranHere bool
		held    bool
	}{
		"another node gave way":                {term: unserved(releasedBy("b"), true), held: true},
		"a failover":                           {term: endedOf("b")},
		"a clean stop of its first holder":     {term: served},
		"its first holder died as it promoted": {term: unserved(endedOf("b"), true)},
		"an older member dropped the mark":     {term: unserved(releasedBy("b"), false)},
		"etcd was wiped while it ran here":     {ranHere: true},
	} {
		t.Run(name, func(t *testing.T) {
			r := newPoolRig(t, c.term, 0, 0)
			r.cfg.Inherited.Active = c.ranHere
			r.run(20 * time.Second)
			r.want(r.serves() != c.held, "it serves unless it is held back")
		})
	}
}

func TestAStartThatWasLetInAndFailedIsNotHeldBackAgain(t *testing.T) {
	r := newPoolRig(t, nil, 1, 1)
	r.failing[BecomeActive] = true
	for !r.ran(BecomeActive) && r.now < time.Minute {
		r.run(10 * ms)
	}
	r.inCopy, r.inEtcd, r.failing[BecomeActive] = 0, 0, false
	r.run(10 * time.Second)
	r.want(r.serves() && r.etcd.Term.Number == 2, "the second term serves")
}
