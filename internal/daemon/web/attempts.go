package web

import (
	"maps"
	"net/netip"
	"sync"
	"time"
)

const (
	// A source may try freeAttempts wrong tokens at once, and then one each attemptPace.
	freeAttempts = 20
	attemptPace  = 200 * time.Millisecond
	// longestTurn is how long an attempt may wait to be judged. One that would wait longer is refused unseen.
	longestTurn = time.Second
	// maxSources bounds the table. Further sources share one allowance.
	maxSources = 1024
)

// attempts paces the guesses of each source. Nobody is ever banned, and no source's failures cost another anything.
type attempts struct {
	mu sync.Mutex
	// paidOff is when each source will have its whole allowance back.
	paidOff map[netip.Prefix]time.Time
}

// take counts an attempt before it is judged, so that parallel ones gain nothing. It returns how
// long the attempt must wait for its turn, or false, having counted nothing, if that is too long.
func (a *attempts) take(source netip.Prefix, now time.Time) (wait time.Duration, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.paidOff == nil {
		a.paidOff = map[netip.Prefix]time.Time{}
	}
	if _, known := a.paidOff[source]; !known && len(a.paidOff) >= maxSources {
		maps.DeleteFunc(a.paidOff, func(_ netip.Prefix, at time.Time) bool { return at.Before(now) })
		if len(a.paidOff) >= maxSources {
			source = netip.Prefix{}
		}
	}
	debt := max(a.paidOff[source].Sub(now), 0) + attemptPace
	wait = max(debt-freeAttempts*attemptPace, 0)
	if wait > longestTurn {
		return 0, false
	}
	a.paidOff[source] = now.Add(debt)
	return wait, true
}

// refund takes back an attempt that had the right token.
func (a *attempts) refund(source netip.Prefix) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if at, known := a.paidOff[source]; known {
		a.paidOff[source] = at.Add(-attemptPace)
	}
}
