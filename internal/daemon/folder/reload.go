package folder

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"baton/internal/config"
)

// reload is the settings that a service's file has now.
type reload struct {
	unit *unit
	cfg  config.Config
	err  error // why they were refused
}

// reloadAll returns the reloads that it refused, because another service has one of their addresses.
func (r *Runner) reloadAll(reloads []reload) (refused []reload) {
	granted, refused := r.grant(reloads)
	for i, a := range callEach(len(granted), func(i int) struct{} { r.reload(granted[i].unit); return struct{}{} }) {
		if !a.came {
			r.log.Error("the reload is stuck, and the old settings stay meanwhile", "service", granted[i].cfg.Service, "file", granted[i].cfg.File, "err", errNoAnswer)
		}
	}
	return refused
}

// grant lets each service claim the addresses that its reload adds, if they are free.
func (r *Runner) grant(reloads []reload) (granted, refused []reload) {
	r.mu.Lock()
	defer r.mu.Unlock()
	holders := map[netip.Addr]*unit{}
	for u := range r.units {
		for _, prefix := range u.claim.VIP.Addresses {
			holders[prefix.Addr()] = u
		}
	}
	for _, next := range reloads {
		u := next.unit
		added := slices.DeleteFunc(slices.Clone(next.cfg.VIP.Addresses), func(p netip.Prefix) bool {
			return slices.ContainsFunc(u.claim.VIP.Addresses, func(own netip.Prefix) bool { return own.Addr() == p.Addr() })
		})
		if i := slices.IndexFunc(added, func(p netip.Prefix) bool { return holders[p.Addr()] != nil }); i >= 0 {
			next.err = addressTaken(added[i].Addr(), holders[added[i].Addr()])
			refused = append(refused, next)
			continue
		}
		for _, prefix := range added {
			holders[prefix.Addr()] = u
		}
		if len(added) > 0 {
			u.claim.VIP.Addresses = slices.Concat(u.claim.VIP.Addresses, added)
		}
		u.wanted = &next.cfg
		granted = append(granted, next)
	}
	return granted, refused
}

func addressTaken(address netip.Addr, holder *unit) error {
	if holder.leaving {
		return fmt.Errorf("the service %s is still stopping with the address %s; send SIGHUP again once it has stopped", holder.claim.Service, address)
	}
	return fmt.Errorf("%s already has the address %s; give each service its own", holder.claim.File, address)
}

// reload puts the wanted settings in force, if the service has started and they are new.
func (r *Runner) reload(u *unit) {
	u.reloading.Lock()
	defer u.reloading.Unlock()
	service := u.service.Load()
	if service == nil {
		return
	}
	for next := r.nextWanted(u); next != nil; next = r.nextWanted(u) {
		if reflect.DeepEqual(next, u.applied) {
			continue
		}
		if err := service.Reload(*next); err != nil {
			r.log.Error(reloadFailed, "service", next.Service, "file", next.File, "err", err)
			continue
		}
		u.applied = next
	}
}

// nextWanted takes the settings that wait. If none do, the service keeps its claim only to the addresses in force.
func (r *Runner) nextWanted(u *unit) *config.Config {
	r.mu.Lock()
	defer r.mu.Unlock()
	next := u.wanted
	u.wanted = nil
	if next == nil {
		u.claim.VIP.Addresses = u.service.Load().Config().VIP.Addresses
	}
	return next
}
