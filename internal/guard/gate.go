package guard

import (
	"context"
	"errors"
	"time"

	"baton/internal/guard/gate"
	"baton/internal/guard/rules"
	"baton/internal/sys/bounded"
)

// gateLimit is how long the kernel may take over one change of the gate.
const gateLimit = 750 * time.Millisecond

// gateDriver is one service's gate. A service that never has one never touches nftables.
type gateDriver struct {
	// lane keeps a change that has timed out ahead of the next. The gate belongs to whoever is in it.
	lane bounded.Lane
	gate *gate.Gate
	made bool // this guard has tried to open or shut it. Guarded by service.mu
}

// gateSpec is empty without fence.ports. Shutting then works only on a gate that an earlier instance has left.
func (spec *ServiceSpec) gateSpec() gate.Spec {
	if len(spec.Ports) == 0 {
		return gate.Spec{}
	}
	s := gate.Spec{Ports: spec.Ports}
	for _, a := range spec.Addresses {
		s.Addresses = append(s.Addresses, a.Prefix.Addr())
	}
	return s
}

func (spec *ServiceSpec) gateName() gate.Name {
	return gate.NameOf(spec.Etcd.Prefix, spec.Context.Service, spec.Context.Node)
}

// obeyGate carries out an order about the gate.
func (svc *service) obeyGate(order rules.Order) {
	spec, name := svc.spec.gateSpec(), svc.spec.gateName()
	change := func(id uint64, do func(*gate.Gate) error) {
		svc.carryOut(id, func(ctx context.Context) error {
			d := &svc.gate
			err := d.lane.Do(ctx, gateLimit, func() error {
				if d.gate == nil {
					d.gate = svc.g.gates.Gate(name, func() { go svc.step(rules.GateFlushed{}) })
				}
				return do(d.gate)
			})
			if errors.Is(err, gate.ErrLate) {
				return rules.ErrLate
			}
			return err
		})
	}
	_, lifts := order.(rules.LiftGate)
	svc.gate.made = svc.gate.made || !lifts
	made := svc.gate.made
	switch o := order.(type) {
	case rules.AddTicket:
		change(o.ID, func(g *gate.Gate) error { return g.Ticket(o.Life, o.Rebuild) })
	case rules.OpenGate:
		change(o.ID, func(g *gate.Gate) error { return g.Open(spec, o.Span, o.Rebuild) })
	case rules.CloseGate:
		change(o.ID, func(g *gate.Gate) error { return g.Shut(spec) })
	case rules.LiftGate:
		change(o.ID, func(g *gate.Gate) error {
			err := g.Lift(o.Purge)
			if err != nil && !made {
				if exists, lookErr := gate.Exists(name); lookErr == nil && !exists {
					return nil // nftables is out of reach, which the host check reports
				}
			}
			return err
		})
	}
}

// close waits for the last change: a later one could undo a successor's.
func (d *gateDriver) close() {
	_ = d.lane.Do(context.Background(), gateLimit, func() error {
		if d.gate != nil {
			d.gate.Close()
		}
		return nil
	})
}
