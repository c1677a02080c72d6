package record

import (
	"slices"
	"strings"
)

// Addresses is a set of floating addresses, without prefix lengths. It is
// space-separated text, which keeps the records that hold it comparable with ==.
type Addresses string

// JoinAddresses makes a set of a list.
func JoinAddresses(list []string) Addresses { return Addresses(strings.Join(list, " ")) }

// List returns the addresses in the order given.
func (a Addresses) List() []string { return strings.Fields(string(a)) }

// Has reports whether address is in the set.
func (a Addresses) Has(address string) bool {
	for have := range strings.FieldsSeq(string(a)) {
		if have == address {
			return true
		}
	}
	return false
}

// Without returns those of a that b lacks.
func (a Addresses) Without(b Addresses) Addresses {
	if a == b {
		return ""
	}
	return JoinAddresses(slices.DeleteFunc(a.List(), b.Has))
}

// Among returns those of a that b has too.
func (a Addresses) Among(b Addresses) Addresses { return a.Without(a.Without(b)) }
