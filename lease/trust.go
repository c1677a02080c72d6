package lease

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// trust decides which links may carry calls. Etcds that were never joined would
// each hand out the same lock, and neither a cluster id nor a member id tells them apart.
//
// Links form a group once a lease granted through one is seen through the other (see
// examine.go). Only one group is in use. It must account for a majority of the
// endpoints, by its links or by its etcd's members, because an endpoint that is silent
// here may be an etcd of its own that serves another node.
//
// The exception is an etcd that somebody has given a peer address, such as one rebuilt from a
// single member. It will do while nothing else on the list answers, or has ever shown another store.
// An embedded etcd will do while nothing else answers: a member of a superseded cluster stops by itself.
type trust struct {
	client *Client

	mu      sync.Mutex
	links   []*link // each endpoint's latest, open or not
	serials int
	inUse   group
	// eager is set once links are worth comparing. That costs a write, which a short command can do without.
	eager bool
	// waited is set once the slower endpoints have had time to answer, and sawStray once one has shown another store.
	waited, sawStray bool
	embedded         bool
	changed          chan struct{} // closed at each change
	strays           []string
	onStrays         func()
}

// group names links that are shown to share a store. 0 is none.
type group int

// standing is what is known of a link's store. trust.mu guards it.
type standing struct {
	serial   int
	group    group             // 0 until members is known
	members  int               // that vote in its etcd
	ownName  bool              // its etcd has a peer address that is not the default
	majority bool              // its group has accounted for a majority of the endpoints
	apart    map[*endpoint]int // the serials of links that are shown to have another store
	fault    error             // why it could not be examined
	mixed    error             // set while it is left out for having another store
}

// connected takes note of an endpoint's new link.
func (t *trust) connected(l *link) {
	t.change(func() {
		if t.serials == 0 {
			time.AfterFunc(stallTimeout, func() { t.change(func() { t.waited = true }) })
		}
		t.serials++
		l.standing = standing{serial: t.serials, apart: map[*endpoint]int{}}
		t.links = append(slices.DeleteFunc(t.links, func(old *link) bool { return old.endpoint == l.endpoint }), l)
		if len(t.client.endpoints) == 1 && len(l.siblings) == 0 {
			l.group, l.members = group(l.serial), 1 // there is nothing to mix it up with
		}
	})
	t.client.spawn(func() { t.examine(l) })
}

// change runs edit, and decides again.
func (t *trust) change(edit func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	edit()
	t.decide()
	close(t.changed)
	t.changed = make(chan struct{})
}

// review follows a change of an endpoint's health.
func (t *trust) review() { t.change(func() {}) }

// demand has every link compared, from now on.
func (t *trust) demand() {
	t.mu.Lock()
	eager := t.eager
	t.mu.Unlock()
	if !eager {
		t.change(func() { t.eager = true })
	}
}

func (t *trust) decide() {
	for _, l := range t.links {
		shown := t.up(l.group)
		if l.group != 0 && 2*max(len(shown), l.members) > len(t.client.endpoints) {
			for _, same := range append(shown, l) {
				same.majority = true
			}
		}
	}
	if !slices.ContainsFunc(t.up(t.inUse), (*link).answering) {
		if i := slices.IndexFunc(t.links, func(l *link) bool { return t.suffices(l) && l.answering() }); i >= 0 {
			t.inUse = t.links[i].group
		}
	}
	var strays []string
	for _, l := range t.links {
		wasMixed := l.mixed != nil
		l.mixed = nil
		if other := t.conflict(l); other != nil {
			l.mixed = mixedError(l.endpoint.name, other.endpoint.name)
			strays, t.sawStray = append(strays, l.endpoint.name), true
			if !wasMixed {
				t.client.log.Warn("etcd endpoint is not used", "endpoint", l.endpoint.name, "reason", l.mixed.Error())
				other.endpoint.doubt.raise() // it may be gone, and its cluster with it
			}
		}
		l.trusted.Store(l.group != 0 && l.group == t.inUse && l.mixed == nil && (l.majority || t.embedded || !t.sawStray))
	}
	slices.Sort(strays)
	if !slices.Equal(strays, t.strays) {
		t.strays = strays
		if t.onStrays != nil {
			go t.onStrays()
		}
	}
}

// suffices reports whether l's store may be the one in use.
func (t *trust) suffices(l *link) bool {
	rival := func(other *link) bool { return other.group != l.group && other.isUp() }
	return l.majority || t.mayStandAlone(l) && t.waited && !slices.ContainsFunc(t.links, rival)
}

func (t *trust) mayStandAlone(l *link) bool {
	return l.group != 0 && t.embedded || l.ownName && !t.sawStray
}

// up returns a group's links to members that are not known to be down.
func (t *trust) up(g group) []*link {
	return slices.DeleteFunc(slices.Clone(t.links), func(l *link) bool { return g == 0 || l.group != g || !l.isUp() })
}

// conflict returns a link with another store, on whose account l may not be used, or nil.
// A store with a majority yields only to another such: other nodes may have chosen that one.
func (t *trust) conflict(l *link) (found *link) {
	for _, other := range t.links {
		prevails := l.majority && !other.majority
		if !prevails && t.areApart(l, other) && (found == nil || other.endpoint.name < found.endpoint.name) {
			found = other
		}
	}
	return found
}

// areApart reports whether two links are known to have different stores.
func (t *trust) areApart(a, b *link) bool {
	if a.group == 0 || b.group == 0 || a.group == b.group {
		return false
	}
	if x, y := a.cluster.Load(), b.cluster.Load(); x != y && x != 0 && y != 0 && a.isUp() && b.isUp() {
		return true
	}
	for _, x := range t.links {
		for _, y := range t.links {
			if x.group == a.group && y.group == b.group && (x.apart[y.endpoint] == y.serial || y.apart[x.endpoint] == x.serial) {
				return true
			}
		}
	}
	return false
}

// compared records whether two links share a store.
func (t *trust) compared(l, other *link, same bool) {
	t.change(func() {
		if !same {
			l.apart[other.endpoint] = other.serial
			return
		}
		from, to := l.group, other.group
		if from == t.inUse {
			from, to = to, from
		}
		majority := l.majority || other.majority
		for _, x := range t.links {
			if x.group == from || x.group == to {
				x.group, x.majority = to, majority
			}
		}
	})
}

// objection returns why a link that is not trusted will stay so for now, or nil if that is open.
func (t *trust) objection(l *link) error {
	serving := len(t.up(t.inUse)) > 0
	switch {
	case l.mixed != nil:
		return l.mixed
	case serving && isVerdict(l.fault):
		return errors.New(l.fault.Error()) // it may be another etcd's verdict
	case l.fault != nil:
		return l.fault
	case !serving && l.group != 0 && !l.majority && !t.mayStandAlone(l):
		return minorityError(l.members, fmt.Sprintf("%d endpoints", len(t.client.endpoints)))
	}
	return nil
}

// admit waits until l may carry calls, or there is an objection.
func (t *trust) admit(ctx context.Context, l *link) error {
	for !l.trusted.Load() {
		t.mu.Lock()
		trusted, objection, changed := l.trusted.Load(), t.objection(l), t.changed
		t.mu.Unlock()
		if trusted {
			break
		}
		if objection != nil {
			return objection
		}
		select {
		case <-changed:
		case <-l.ctx.Done():
			return errHungUp
		case <-ctx.Done():
			return errNoAnswer
		}
	}
	return nil
}

func (c admin) SetEmbedded() { c.trust.change(func() { c.trust.embedded = true }) }

func (c admin) Strays() []string {
	c.trust.mu.Lock()
	defer c.trust.mu.Unlock()
	return slices.Clone(c.trust.strays)
}

func (c admin) OnStrays(changed func()) {
	c.trust.mu.Lock()
	defer c.trust.mu.Unlock()
	c.trust.onStrays = changed
}

func mixedError(one, other string) error {
	return fmt.Errorf("%w: %s and %s do not share one store, as if never joined; join them into one cluster, or list the members of one cluster only",
		ErrMixedClusters, min(one, other), max(one, other))
}

func minorityError(members int, all string) error {
	return fmt.Errorf("%w: it has %d member(s) for %s, and the others may be etcds that it was never joined with; start them, or correct etcd.endpoints",
		errMinority, members, all)
}
