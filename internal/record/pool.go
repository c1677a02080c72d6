package record

// The pool's records summarise every service under one etcd.prefix, so that a
// node can weigh the others' load without reading each service's own records.
// They only rank candidates: neither promise rests on them.

// Resources is what a service needs, or what a node has. Zero is undeclared.
type Resources struct {
	MilliCPU int64 `json:"milli_cpu,omitempty"`
	Memory   int64 `json:"memory,omitempty"` // bytes
}

// Plus returns the sum.
func (r Resources) Plus(other Resources) Resources {
	return Resources{MilliCPU: r.MilliCPU + other.MilliCPU, Memory: r.Memory + other.Memory}
}

// Offer is one node's offer to run one service. It is written with the member's key, under its lease.
type Offer struct {
	Format     int       `json:"format"`
	Eligible   bool      `json:"eligible"`
	Priority   int       `json:"priority,omitempty"`
	BestEffort bool      `json:"best_effort,omitempty"`
	Needs      Resources `json:"needs,omitzero"`
	Capacity   Resources `json:"capacity,omitzero"`
	// NoMargin stands in for Eligible while the first start is held back. So no release keeps room for the service, which a failover may need.
	NoMargin bool `json:"no_margin,omitempty"`
}

// Offer returns the member's offer.
func (m *Member) Offer() Offer {
	held := m.Obstacle == NoMargin
	return Offer{
		Format: Format, Eligible: m.Eligible && !held, NoMargin: m.Eligible && held,
		Priority: m.Priority, BestEffort: m.BestEffort, Needs: m.Needs, Capacity: m.Capacity,
	}
}

// Assignment says where a service's term is held, or where it last was. It is written with the lock.
type Assignment struct {
	Format int       `json:"format"`
	Needs  Resources `json:"needs,omitzero"`
	// From is the node that gave the service up, and Unclean that it did so without a release.
	From    string `json:"from,omitempty"`
	Unclean bool   `json:"unclean,omitempty"`
	// FirstStart is the term's IsFirstStart, when this was written.
	FirstStart bool `json:"first_start,omitempty"`
}
