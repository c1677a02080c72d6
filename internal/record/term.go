package record

import (
	"net/netip"
	"slices"
	"time"
)

// TermState says whether a term is running, and how it finished.
type TermState string

const (
	Held     TermState = "held"
	Released TermState = "released" // the holder is proven stopped
	Ended    TermState = "ended"    // it may not be: see Term.Unproven
)

// Unlimited is the Grace of a holder that may outlive any etcd outage.
const Unlimited time.Duration = -1

// Timings are fixed for a term's life, so that every node reckons with the holder's values.
type Timings struct {
	FailoverTimeout time.Duration `json:"failover_timeout"`
	LeaseTTL        time.Duration `json:"lease_ttl"`
	Grace           time.Duration `json:"outage_grace"`
}

// Fencing says how long a successor must wait for a holder that it cannot fence.
type Fencing struct {
	Wait     time.Duration `json:"wait"`
	Watchdog time.Duration `json:"watchdog"` // 0 when there is none
	// Gate: the holder's kernel shuts clients out by the time that its term is over, so Wait need not be waited out.
	Gate bool `json:"gate,omitempty"`
	// Disk: the service may use a disk that other hosts can reach. It serves only to warn.
	Disk bool `json:"disk,omitempty"`
}

// Peer names one run of baton on one node.
type Peer struct {
	Node     string   `json:"node"`
	Instance Instance `json:"instance"`
}

// Witness is a standby whose acknowledgements keep the holder's deadline moving.
type Witness struct {
	Peer
	Address   netip.AddrPort `json:"address"`
	Withdrawn bool           `json:"withdrawn,omitempty"`
}

// Suspect is an earlier holder whose service may still be running.
type Suspect struct {
	Peer
	Term    uint64  `json:"term"`
	Fencing Fencing `json:"fencing"`
	// DemotionFailed rules out trusting Fencing.Wait.
	DemotionFailed bool `json:"demotion_failed,omitempty"`
}

// Term is the record that decides who may be active. Every change of it is a
// compare-and-swap on the revision that the decision was made from.
type Term struct {
	Format int    `json:"format"`
	Number uint64 `json:"number"`
	// Writes counts the nodes' changes within the term. With Number it orders records
	// without etcd's revisions, which go back after a wipe or a restore.
	Writes  uint64    `json:"writes"`
	Holder  Peer      `json:"holder"`
	State   TermState `json:"state"`
	Timings Timings   `json:"timings"`
	Fencing Fencing   `json:"fencing"`
	Serving bool      `json:"serving"`
	// Frozen: there is no deadline, and only the holder's node or an operator may end the term.
	Frozen bool `json:"frozen,omitempty"`
	// ModeDue: it was frozen while a cluster hook had yet to succeed.
	ModeDue bool `json:"mode_due,omitempty"`
	// Addresses are those that the holder has raised.
	Addresses Addresses `json:"addresses,omitempty"`
	// AddressFree is set by the release of a holder that had raised the address
	// itself: no other host can have it, so the successor need not probe.
	// Older releases go by it alone, so it is set only if every member's addresses are in Freed.
	AddressFree bool `json:"address_free,omitempty"`
	// Freed names the addresses that the release vouches for. Any other must be probed for.
	Freed Addresses `json:"freed,omitempty"`

	Generation uint64    `json:"generation"`
	Witnesses  []Witness `json:"witnesses,omitempty"`

	// Unproven must be proven stopped before another node is promoted.
	Unproven []Suspect `json:"unproven,omitempty"`
	// Presumed were passed over because their fence.wait ran out. They block
	// nobody, but they run the demotion hook when they come back.
	Presumed []Suspect `json:"presumed,omitempty"`

	// InSync is sorted. Empty means everyone, which holds until a node first serves.
	InSync    []string `json:"in_sync,omitempty"`
	Clustered bool     `json:"clustered"`
	// ClusterHook is the become_clustered by which the standbys earned their place in InSync.
	ClusterHook Digest `json:"cluster_hook,omitempty"`

	// Needs is what the holder declared that the service needs.
	Needs Resources `json:"needs,omitzero"`
	// FirstStart: min_failures_tolerated applies, and no holder has got past it yet. See IsFirstStart.
	FirstStart bool `json:"first_start,omitempty"`
	// Demanded: since the term ended, a client has asked for the service.
	Demanded bool `json:"demanded,omitempty"`

	// Recovered: this record is from one etcd member's copy, or a snapshot, and no node has written it since.
	Recovered bool `json:"recovered,omitempty"`

	Move Move `json:"move,omitzero"`
	// Fallback handed this term over, and gets the role back if it never serves.
	Fallback string `json:"fallback,omitempty"`
	// Home was drained for maintenance, and gets the role back afterwards.
	Home string `json:"home,omitempty"`
	// Failures counts the terms that failed since the last good start. Past
	// max_relocate, Error says why nobody takes the next.
	Failures int    `json:"failures,omitempty"`
	Error    string `json:"error,omitempty"`
	// NoRoom: the Error is that no node had room for a best-effort service.
	NoRoom bool `json:"no_room,omitempty"`
	// Flaps counts the terms in a row that failed soon after they began. Tried names their holders, the latest last.
	Flaps int      `json:"flaps,omitempty"`
	Tried []string `json:"tried,omitempty"`

	Story Story `json:"story"`
}

// Story is for people and hooks. Neither promise rests on it.
type Story struct {
	Previous string `json:"previous,omitempty"` // the last node to serve before this term
	Began    string `json:"began,omitempty"`    // why
	Ended    string `json:"ended,omitempty"`    // why
	Served   bool   `json:"served,omitempty"`
	// Gap is how long nobody had served when this term began to, as far as its holder saw.
	Gap time.Duration `json:"gap,omitempty"`
	// Rewritten marks a term that replaced a record lost in a wipe or a restore.
	Rewritten bool `json:"rewritten,omitempty"`
	// The writer's wall clock, stamped when the record is stored.
	BeganAt time.Time `json:"began_at,omitzero"`
	EndedAt time.Time `json:"ended_at,omitzero"`
}

// Flapping reports whether the role keeps moving because it fails wherever it goes. t may be nil.
func (t *Term) Flapping() bool { return t != nil && t.Flaps >= FlapLimit }

// FlapLimit is how many short-lived terms in a row are called flapping.
const FlapLimit = 3

// IsFirstStart reports whether the service is known never to have been let in to the pool. t may be nil.
// A term that ended uncleanly may have been, and a missing mark holds nothing back.
func (t *Term) IsFirstStart() bool {
	return t == nil || t.FirstStart && !t.Story.Served && t.State != Ended
}

// IsHeld reports whether there is a running term. t may be nil.
func (t *Term) IsHeld() bool { return t != nil && t.State == Held }

// Before reports whether t is an older record than u. Either may be nil.
func (t *Term) Before(u *Term) bool {
	if t == nil || u == nil {
		return u != nil
	}
	if t.Number == u.Number && t.Holder == u.Holder && t.IsHeld() != u.IsHeld() {
		return t.IsHeld() // an end stands, even one written on a restored record
	}
	return t.Number < u.Number || t.Number == u.Number && t.Writes < u.Writes
}

// IsInSync reports whether node has every write that a client was told of. t may be nil.
func (t *Term) IsInSync(node string) bool {
	return t == nil || len(t.InSync) == 0 || slices.Contains(t.InSync, node)
}

// Heir returns the node that should win the next term if it can, or "". t may be nil.
func (t *Term) Heir() string {
	switch {
	case t == nil:
		return ""
	case t.Move.To != "":
		return t.Move.To
	case !t.Story.Served:
		return t.Fallback
	}
	return ""
}

// Witness returns the named node's entry, or nil.
func (t *Term) Witness(node string) *Witness {
	for i := range t.Witnesses {
		if t.Witnesses[i].Node == node {
			return &t.Witnesses[i]
		}
	}
	return nil
}

// Suspect returns the named node's entry in Unproven or Presumed, or nil. t may be nil.
func (t *Term) Suspect(node string) *Suspect {
	if t == nil {
		return nil
	}
	for _, list := range [...][]Suspect{t.Unproven, t.Presumed} {
		for i := range list {
			if list[i].Node == node {
				return &list[i]
			}
		}
	}
	return nil
}

// Next returns a copy to edit and write in t's place.
func (t *Term) Next() *Term {
	next := *t
	next.Writes++
	next.Recovered = false
	next.Witnesses = slices.Clone(t.Witnesses)
	next.Unproven = slices.Clone(t.Unproven)
	next.Presumed = slices.Clone(t.Presumed)
	next.InSync = slices.Clone(t.InSync)
	next.Tried = slices.Clone(t.Tried)
	return &next
}

// Amend is Next for an operator's request, which does not count as a write. An operator
// cannot tell a restored record, and must not make one look as new as the record that was lost.
func (t *Term) Amend() *Term {
	next := t.Next()
	next.Writes, next.Recovered = t.Writes, t.Recovered
	return next
}

// Release finishes the term with its holder proven stopped.
func (t *Term) Release(why string) {
	t.finish(Released, why)
}

// End finishes the term and lists its holder as not proven stopped.
func (t *Term) End(why string) {
	t.finish(Ended, why)
	t.AddSuspect(Suspect{Peer: t.Holder, Term: t.Number, Fencing: t.Fencing})
}

func (t *Term) finish(state TermState, why string) {
	t.State, t.Story.Ended = state, why
	t.Serving, t.Frozen, t.ModeDue, t.Clustered, t.Witnesses = false, false, false, false, nil
	if t.Story.Served {
		t.Flaps, t.Tried = 0, nil // unless its holder says that this was one more
	}
}

// AddSuspect puts s on the Unproven list. A node has one entry, so the list is
// bounded; the new entry is never easier to clear than the one it replaces.
func (t *Term) AddSuspect(s Suspect) {
	if old := t.Suspect(s.Node); old != nil {
		s.DemotionFailed = s.DemotionFailed || old.DemotionFailed
		s.Fencing.Wait = max(s.Fencing.Wait, old.Fencing.Wait)
		s.Fencing.Gate = s.Fencing.Gate && old.Fencing.Gate
		if old.Fencing.Watchdog == 0 || s.Fencing.Watchdog == 0 {
			s.Fencing.Watchdog = 0
		} else {
			s.Fencing.Watchdog = max(s.Fencing.Watchdog, old.Fencing.Watchdog)
		}
	}
	t.Clear(s.Node)
	t.Unproven = append(t.Unproven, s)
}

// Clear records that node is proven stopped.
func (t *Term) Clear(node string) {
	named := func(s Suspect) bool { return s.Node == node }
	t.Unproven = slices.DeleteFunc(t.Unproven, named)
	t.Presumed = slices.DeleteFunc(t.Presumed, named)
}
