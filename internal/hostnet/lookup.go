package hostnet

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"time"
)

// lookupLimit bounds the wait for a name server.
const lookupLimit = 3 * time.Second

// Lookup returns the addresses of a name or a literal, in an order that does not change from call to call, with IPv4 first.
// It returns none if the name is unknown, or no answer comes in time.
func Lookup(ctx context.Context, host string) []netip.Addr {
	ctx, cancel := context.WithTimeout(ctx, lookupLimit)
	defer cancel()
	found, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	for i := range found {
		found[i] = found[i].Unmap()
	}
	slices.SortFunc(found, netip.Addr.Compare)
	return found
}
