// Package record defines what baton keeps in etcd. The JSON form of these types
// is a released format: fields may be added, but none renamed or given another
// meaning without raising Format and migrating. Durations are nanoseconds.
package record

import (
	"fmt"
	"strconv"
)

// Format is the version that every record carries. A reader refuses a higher one.
const Format = 1

// Instance identifies one run of baton. Ownership goes by instance, never by
// node name, because a restarted node has forgotten what it promised.
type Instance uint64

func (i Instance) String() string { return fmt.Sprintf("%016x", uint64(i)) }

// MarshalText writes hexadecimal, which JSON tools do not round as they do large numbers.
func (i Instance) MarshalText() ([]byte, error) { return []byte(i.String()), nil }

// UnmarshalText reads what MarshalText wrote.
func (i *Instance) UnmarshalText(text []byte) error {
	v, err := strconv.ParseUint(string(text), 16, 64)
	*i = Instance(v)
	return err
}

// Digest stands for a hook's command, whose text may hold secrets. It is empty where an older release wrote the record.
type Digest string

// NoHook is the Digest of a hook that is not set.
const NoHook Digest = "none"

// Key authenticates a group's heartbeats. The zero Key means that there is none yet.
type Key [32]byte

// Lock is the leased key that names the active node.
type Lock struct {
	Node   string
	Rev    int64 // 0 when the key is absent
	Leased bool
}

// Snapshot is a service's records at one revision, from one linearizable
// request. It and everything it points to are never changed once built.
type Snapshot struct {
	Revision int64
	RaftTerm uint64 // changes at each etcd election, which restarts every lease's countdown
	Lock     Lock
	Term     *Term // nil when there is no record
	TermRev  int64
	Members  []Member // sorted by node name
	// Absent are the roster's entries, but for those of running members.
	Absent     []RosterEntry
	Key        Key
	Control    Control // the zero value when there is no record
	ControlRev int64
	Data       Data // the zero value when there is none
	DataRev    int64
}

// Locked reports whether the term is held and its holder has the lock. baton
// only ever creates the lock together with a write of the term, so a lock that
// is newer than the term was put there by somebody else and proves nothing.
func (s *Snapshot) Locked() bool {
	return s.Term.IsHeld() && s.Lock.Leased && s.Lock.Node == s.Term.Holder.Node && s.Lock.Rev <= s.TermRev
}

// Member returns the named node's record, or nil.
func (s *Snapshot) Member(node string) *Member {
	for i := range s.Members {
		if s.Members[i].Node == node {
			return &s.Members[i]
		}
	}
	return nil
}

// Active returns the node that is serving, or "". A frozen term serves without
// its baton, and so without the lock, unless its node has come back without it.
func (s *Snapshot) Active() string {
	t := s.Term
	if !t.IsHeld() || !t.Serving {
		return ""
	}
	if t.Frozen {
		if m := s.Member(t.Holder.Node); m != nil && m.Instance != t.Holder.Instance && !m.Frozen {
			return ""
		}
	} else if !s.Locked() {
		return ""
	}
	return t.Holder.Node
}
