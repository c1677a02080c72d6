package lease

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"slices"
	"time"
)

const (
	// maxAddresses is how many of a name's addresses are used.
	maxAddresses = 16
	// headStart is how long one lookup, or one address, has before the next is tried beside it.
	headStart = 250 * time.Millisecond
)

// hastyResolvers go on to the next name server sooner than the system's 5 s, which is longer than a call or a lease lasts.
var hastyResolvers = []*net.Resolver{hastyResolver(headStart), hastyResolver(time.Second)}

func hastyResolver(patience time.Duration) *net.Resolver {
	return &net.Resolver{
		PreferGo:     true,
		StrictErrors: true, // or silence would pass for "no such name", and the next search domain would be tried
		Dial: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			if err == nil {
				time.AfterFunc(patience, func() { _ = conn.SetDeadline(time.Now()) })
			}
			return conn, err
		},
	}
}

// resolve returns a host's addresses, in the order in which to try them.
func resolve(ctx context.Context, host string) ([]netip.Addr, error) {
	if address, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{address}, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	resolvers := append([]*net.Resolver{net.DefaultResolver}, hastyResolvers...)
	found, err := firstOf(ctx, headStart, resolvers, func(ctx context.Context, r *net.Resolver) ([]netip.Addr, error) {
		found, err := r.LookupNetIP(ctx, "ip", host)
		if err != nil && r == net.DefaultResolver {
			cancel() // its refusal is final
		}
		return found, err
	}, nil)
	var addresses []netip.Addr
	for _, address := range found {
		if address = address.Unmap(); len(addresses) < maxAddresses && !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	return addresses, err
}

// siblingsOf returns the addresses that may be other hosts than peer. One host often has a name in both families, and on loopback too.
func siblingsOf(peer netip.Addr, addresses []netip.Addr) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addresses), func(a netip.Addr) bool {
		return a == peer || a.Is4() != peer.Is4() || a.IsLoopback() != peer.IsLoopback()
	})
}

// firstOf tries the choices in order, each after a delay or the failure of an earlier one. It returns the
// first success, or else the error of the earliest choice. discard, if not nil, gets any later success.
func firstOf[C, T any](ctx context.Context, delay time.Duration, choices []C, try func(context.Context, C) (T, error), discard func(T)) (T, error) {
	type outcome struct {
		choice int
		value  T
		err    error
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, returned := make(chan outcome), make(chan struct{})
	defer close(returned)
	errs := make([]error, len(choices))
	next := time.NewTimer(0)
	defer next.Stop()
	for started, failed := 0, 0; failed < len(choices); {
		select {
		case <-next.C:
			if started == len(choices) {
				continue
			}
			go func(choice int) {
				value, err := try(ctx, choices[choice])
				select {
				case outcomes <- outcome{choice, value, err}:
				case <-returned:
					if err == nil && discard != nil {
						discard(value)
					}
				}
			}(started)
			started++
			next.Reset(delay)
		case o := <-outcomes:
			if o.err == nil {
				return o.value, nil
			}
			errs[o.choice] = o.err
			failed++
			next.Reset(0)
		}
	}
	var none T
	return none, cmp.Or(errs...)
}
