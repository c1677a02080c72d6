package vip

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"syscall"

	"baton/internal/hostnet"
)

// mostRoutes is how many routes a Manager keeps to put back.
const mostRoutes = 256

// routeKeeper has the routes that were added on top of the held addresses, as by a hook.
type routeKeeper struct {
	kept     []keptRoute
	warnings []string // of addresses with no route back
}

type keptRoute struct {
	hostnet.Route
	message []byte
	// doubted is set from when the kernel may have removed the route until it is known to be back.
	doubted bool
	failure error
}

// doubt follows the loss of an address or a link, whose routes the kernel removes, mostly with no event.
func (k *routeKeeper) doubt() {
	for i := range k.kept {
		k.kept[i].doubted = true
	}
}

func (k *routeKeeper) losses() []string {
	if i := slices.IndexFunc(k.kept, func(r keptRoute) bool { return r.failure != nil }); i >= 0 {
		return []string{fmt.Sprintf("the route to %s was lost with the floating address, and cannot be put back (%v); add it by hand", k.kept[i].To, k.kept[i].failure)}
	}
	return nil
}

// observeRoute handles a kernel event about a route. Such events follow that of the address that caused them.
func (m *Manager) observeRoute(r hostnet.Route, message []byte, deleted bool) {
	m.mu.Lock()
	defer m.unlock()
	k := &m.routes
	k.kept = slices.DeleteFunc(k.kept, func(old keptRoute) bool {
		same := old.To == r.To && old.Table == r.Table && old.Metric == r.Metric
		return same && (!deleted || !old.doubted)
	})
	if !deleted && m.mayServe() && len(k.kept) < mostRoutes && slices.ContainsFunc(m.sites, r.DependsOn) {
		k.kept = append(k.kept, keptRoute{Route: r, message: slices.Clone(message)})
	}
}

// adoptRoutes finds the routes that were added while a predecessor held the addresses.
func (m *Manager) adoptRoutes() {
	sites := m.currentSites()
	var found []keptRoute
	// Without the list, the routes merely are not put back.
	_ = m.host.tables.VisitRoutes(func(r hostnet.Route, message []byte) {
		if r.ByHand && len(found) < mostRoutes && slices.ContainsFunc(sites, r.DependsOn) {
			found = append(found, keptRoute{Route: r, message: slices.Clone(message)})
		}
	})
	for _, r := range found {
		m.observeRoute(r.Route, r.message, false)
	}
}

// mendRoutes follows each time that the addresses are put on.
func (m *Manager) mendRoutes() {
	for _, s := range m.sites {
		if s.Routeless() {
			m.host.conn.DeleteBroadcastRoute(s)
		}
	}
	k := &m.routes
	k.kept = slices.DeleteFunc(k.kept, func(r keptRoute) bool {
		return !slices.ContainsFunc(m.addrs, func(a Address) bool { return r.Uses(a.Prefix) })
	})
	for i := range k.kept {
		r := &k.kept[i]
		if !r.doubted {
			continue
		}
		err := m.host.conn.AddRoute(r.message)
		if err == nil {
			m.log(slog.LevelWarn, "put back a route that was lost with a floating address", slog.String("to", r.To.String()))
		} else if errors.Is(err, syscall.EEXIST) {
			err = nil
		}
		r.doubted, r.failure = err != nil, err
	}
}

// checkRoutesBack holds no lock while it reads the routes, of which a router has a million.
func (m *Manager) checkRoutesBack(routes func() ([]hostnet.Route, error)) {
	sites := m.currentSites()
	var warnings []string
	for _, s := range sites {
		if warning := hostnet.NoRouteBack(s, routes); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	m.mu.Lock()
	defer m.unlock()
	if slices.Equal(sites, m.sites) {
		m.routes.warnings = warnings
	}
}
