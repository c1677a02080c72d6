// Package etcdadmin names what baton asks of an etcd client beyond taking a lock: diagnosis, and
// changes of etcd's members. Package lease does the work, over the connections that carry the
// lock, but does not export it, since what it exports is promised for good.
package etcdadmin

import (
	"context"
	"io"
	"time"
)

// Of returns the other side of a *lease.Client. Package lease sets it, so its type cannot be
// named here. Call store.Admin, which checks the type.
var Of func(client any) Client

// Client is safe for concurrent use, and ends with its lease.Client.
type Client interface {
	// Probe asks every endpoint for its status, in the configured order. It waits for silent
	// ones until ctx ends, or for 5 s if it has no deadline, but not for those known to be down.
	Probe(ctx context.Context) []EndpointStatus
	// Alarms returns the cluster's alarms. Where etcd shows a member's status only
	// to root, each call by another user adds an entry to etcd's log.
	Alarms(ctx context.Context) ([]Alarm, error)
	// Audit compares all that the endpoints lead to: each other, every address of a name, and further
	// connections, which a balancer may send elsewhere. It returns lease.ErrMixedClusters if it finds two
	// stores. It passes over what does not answer, so call Probe first. It grants and revokes leases.
	Audit(ctx context.Context) error
	// GrantedTTL returns how long etcd makes a lease for which ttl is asked. It grants one and revokes it.
	GrantedTTL(ctx context.Context, ttl time.Duration) (time.Duration, error)
	// IsPrivate reports whether the etcd is known to have one member, which is reached only over loopback.
	IsPrivate(ctx context.Context) bool

	// AnsweredWithin reports whether a majority of etcd has answered any call that recently.
	AnsweredWithin(span time.Duration) bool
	// Strays returns the endpoints that are left out because they have another store than the rest.
	Strays() []string
	// OnStrays sets the function that is called after each change of Strays.
	OnStrays(changed func())

	// Members lists the cluster's members, as a majority knows them.
	Members(ctx context.Context) ([]Member, error)
	// Quorum asks each member how it is, also one that no endpoint leads to. It needs no majority, and
	// writes nothing. It waits for a silent member until ctx ends, and at most 2 s. Call store.Quorum.
	Quorum(ctx context.Context) Quorum
	// AddMember makes sure that a member has this peer URL. A new one is a learner if that is asked for.
	AddMember(ctx context.Context, peerURL string, learner bool) error
	// HandOver asks the member from, if it leads and an endpoint leads to it, to let the member to lead.
	HandOver(ctx context.Context, from, to uint64)
	// RemoveMember makes sure that the member is gone.
	RemoveMember(ctx context.Context, id uint64) error
	// Snapshot writes all of etcd's data in etcd's own format: its file, then the SHA-256 of that.
	Snapshot(ctx context.Context, w io.Writer) error
	// SetEmbedded says that baton runs the members, and so sees to it that none starts as an etcd of its own.
	// A cluster with fewer members than the endpoints is then one that grows, shrinks or was recovered.
	SetEmbedded()
}

// Alarm is a condition under which etcd refuses writes.
type Alarm string

// The alarms.
const (
	AlarmNoSpace Alarm = "NOSPACE"
	AlarmCorrupt Alarm = "CORRUPT"
)

// EndpointStatus is one member's view of itself.
type EndpointStatus struct {
	Endpoint  string
	Reachable bool // it answered, if only with Err
	HasLeader bool
	RoundTrip time.Duration
	ClusterID uint64
	Alarms    []Alarm
	Err       error // nil if the member is usable

	// Some versions of etcd show these only to root. Version is then empty.
	Version  string
	IsLeader bool
}

// Member is one member of the etcd cluster.
type Member struct {
	ID        uint64
	Name      string // empty for an added member that has yet to start
	PeerURL   string
	ClientURL string // empty until it has started
	Learner   bool   // it gets the data, but has no vote yet
}
