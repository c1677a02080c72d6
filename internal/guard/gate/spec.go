package gate

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"baton/internal/config"
)

// maxItems keeps the elements of a set within one netlink attribute. It has
// room for the union of many settings' lists.
const maxItems = 1024

// Name is the name of a gate's tables.
type Name string

// NameOf returns a name like baton_db_a_1f0c52e7a9b3. Versions of baton find each other's gates by it.
func NameOf(prefix, service, node string) Name {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%q%q", prefix, service, node))
	return Name(fmt.Sprintf("baton_%s_%s_%x", readable(service), readable(node), sum[:6]))
}

// readable keeps what nft's syntax takes without quotes.
func readable(s string) string {
	const most = 32
	s = strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9' {
			return r
		}
		return '_'
	}, s)
	return s[:min(len(s), most)]
}

// Spec is the traffic that a gate covers.
type Spec struct {
	Ports     []config.Port
	Addresses []netip.Addr
}

// union returns sorted lists without repeats, which share no memory with specs.
func union(specs ...Spec) (all Spec) {
	for _, s := range specs {
		all.Ports = append(all.Ports, s.Ports...)
		for _, a := range s.Addresses {
			all.Addresses = append(all.Addresses, a.Unmap().WithZone(""))
		}
	}
	slices.SortFunc(all.Ports, func(a, b config.Port) int {
		return cmp.Or(cmp.Compare(a.Protocol, b.Protocol), cmp.Compare(a.Number, b.Number))
	})
	slices.SortFunc(all.Addresses, netip.Addr.Compare)
	return Spec{slices.Compact(all.Ports), slices.Compact(all.Addresses)}
}

func (s Spec) empty() bool { return len(s.Ports)+len(s.Addresses) == 0 }

func (s Spec) hasIPv4() bool { return slices.ContainsFunc(s.Addresses, netip.Addr.Is4) }

func (s Spec) equal(other Spec) bool {
	return slices.Equal(s.Ports, other.Ports) && slices.Equal(s.Addresses, other.Addresses)
}

func (s Spec) validate() error {
	switch {
	case max(len(s.Ports), len(s.Addresses)) > maxItems:
		return fmt.Errorf("a gate covers at most %d ports and %[1]d addresses", maxItems)
	case slices.Contains(s.Addresses, netip.Addr{}):
		return fmt.Errorf("the gate's addresses %v include an empty one", s.Addresses)
	}
	return nil
}
