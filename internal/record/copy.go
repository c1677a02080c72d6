package record

import "net/netip"

// Copy is what a node says of its copy of a replicated service's data.
type Copy struct {
	// Address is where the other copies reach it.
	Address netip.AddrPort `json:"address,omitzero"`
	// InDoubt: it may have been put back to an older state, since it last followed an active node.
	InDoubt bool `json:"in_doubt,omitempty"`

	// Extent is how far it reaches, measured for the election of Term, and only while some copy is in doubt.
	// It compares with those of the same Origin.
	Term   uint64 `json:"term,omitempty"`
	Origin string `json:"origin,omitempty"`
	Extent Number `json:"extent,omitzero"`
}
