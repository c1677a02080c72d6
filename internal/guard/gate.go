package guard

import (
	"context"
	"errors"
	"time"

	"baton/internal/guard/gate"
	"baton/internal/guard/rules"
	"baton/internal/hostnet"
	"baton/internal/sys/bounded"
)

// The rules know no nftables, so they have the least span as a constant of their own. This fails to compile if theirs is shorter.
const _ = uint(rules.LeastSpan - gate.MinSpan)

// gateLimit is how long the kernel may take over one change of a gate.
const gateLimit = 750 * time.Millisecond

// gates is what the services of a guard share. It touches nftables only once one of them has a gate.
type gates struct {
	kernel gate.Kernel
	// turn is held from a ticket to its opening. If others came between, they would make that late, and
	// its retry would make theirs late.
	turn chan struct{}
	// lane keeps a change that has timed out ahead of the next, which then fails at once.
	lane bounded.Lane
}

func newGates() *gates { return &gates{turn: make(chan struct{}, 1)} }

// gateDriver is one service's gate. It is guarded by service.mu.
type gateDriver struct {
	gate    *gate.Gate
	made    bool // this guard has tried to open or shut it
	hasTurn bool // the rules are hearing of a ticket, whose turn passes to the opening
}

// gateSpec is empty without fence.ports. Shutting then works only on a gate that an earlier instance has left.
func (spec *ServiceSpec) gateSpec() gate.Spec {
	if len(spec.Ports) == 0 {
		return gate.Spec{}
	}
	return gate.Spec{Ports: spec.Ports, Addresses: hostnet.IPs(spec.Addresses)}
}

func (spec *ServiceSpec) gateName() gate.Name {
	return gate.NameOf(spec.Etcd.Prefix, spec.Context.Service, spec.Context.Node)
}

func (svc *service) obeyGate(order rules.Order) {
	d := &svc.gate
	if d.gate == nil {
		d.gate = svc.g.gates.kernel.Gate(svc.spec.gateName(), func() { go svc.step(rules.GateFlushed{}) })
	}
	_, lifts := order.(rules.LiftGate)
	d.made = d.made || !lifts
	switch g, made := d.gate, d.made; o := order.(type) {
	case rules.AddTicket:
		svc.changeGate(o.ID, func() error { return g.Ticket(o.Life, o.Rebuild) })
	case rules.OpenGate:
		d.hasTurn = false // the rules order an opening only as they hear of its ticket
		spec := svc.spec.gateSpec()
		go svc.takeTurn(o.ID, func() error { return g.Open(spec, o.Span, o.Rebuild) })
	case rules.CloseGate:
		spec := svc.spec.gateSpec()
		svc.changeGate(o.ID, func() error { return g.Shut(spec) })
	case rules.LiftGate:
		name := svc.spec.gateName()
		svc.changeGate(o.ID, func() error {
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

// changeGate queues for the turn. Each that is ahead has a time limit.
func (svc *service) changeGate(id uint64, change func() error) {
	go func() {
		svc.g.gates.turn <- struct{}{}
		svc.takeTurn(id, change)
	}()
}

// takeTurn makes a change, answers its order, and passes the turn on.
func (svc *service) takeTurn(id uint64, change func() error) {
	shared, d := svc.g.gates, &svc.gate
	err := shared.lane.Do(context.Background(), gateLimit, change)
	if errors.Is(err, gate.ErrLate) {
		err = rules.ErrLate
	}
	svc.mu.Lock()
	defer svc.mu.Unlock()
	d.hasTurn = true
	svc.apply(svc.now(), rules.Done{ID: id, Err: err})
	if d.hasTurn {
		d.hasTurn = false
		<-shared.turn
	}
}

// closeGate waits for the last change: a later one could undo a successor's.
func (svc *service) closeGate() {
	svc.mu.Lock()
	g := svc.gate.gate
	svc.mu.Unlock()
	if g != nil {
		_ = svc.g.gates.lane.Do(context.Background(), gateLimit, func() error { g.Close(); return nil })
	}
}
