package control

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/sys/clock"
)

const (
	// answerWait is how long a node has to answer an order. It may have to try some settings first.
	answerWait = 30 * time.Second
	answerPace = 50 * time.Millisecond
)

// Orders returns the group's settings for PostgreSQL, and the latest order.
func (g *Group) Orders(ctx context.Context) (record.Orders, error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	return g.Store.ReadOrders(ctx)
}

func (g *Group) writeOrders(ctx context.Context, next record.Orders) (record.Orders, error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	orders, err := g.Store.WriteOrders(ctx, next)
	if err != nil {
		err = fmt.Errorf("%w\n%w", err, errUnsettled)
	}
	return orders, err
}

// driven returns the member that is to get an order.
func driven(s *record.Snapshot, node string) (*record.Member, error) {
	switch m := s.Member(node); {
	case s.Control.Freezes():
		return nil, refusal(s, node, core.ErrFrozen)
	case m == nil:
		return nil, unknownOrAway(s, node)
	case !m.Database.Driven:
		return nil, refusedf("refused, and nothing was changed: %s does not run the PostgreSQL driver; see postgresql.data_dir", Clean(node))
	default:
		return m, nil
	}
}

// tell gives a node an order, and returns it with the node's consent. One that gets no answer is withdrawn.
func (g *Group) tell(ctx context.Context, m *record.Member, o record.Order) (record.Order, error) {
	o.ID, o.To = record.Instance(rand.Uint64()|1), m.Instance
	orders, err := g.place(ctx, o)
	if err != nil {
		return o, err
	}
	isOpen := func() bool { return orders.Latest.ID == o.ID && orders.Latest.IsOpen() }
	for began := time.Now(); isOpen() && time.Since(began) < answerWait && clock.Sleep(ctx, answerPace); {
		if now, err := g.Orders(ctx); err == nil { // an outage may pass
			orders = now
		}
	}
	if isOpen() {
		orders.Latest = record.Order{}
		if orders, err = g.writeOrders(context.WithoutCancel(ctx), orders); err != nil {
			return o, err
		}
		if orders.Latest.Action == "" {
			return o, Error{TimedOut, fmt.Errorf("%s did not answer, so the request is withdrawn; see `baton status`", Clean(m.Node))}
		}
	}
	switch answer := orders.Latest; {
	case answer.ID != o.ID || !answer.Answered:
		return o, errors.Join(errors.New("another `baton postgresql` command came between"), errUnsettled)
	case answer.Refusal != "":
		return o, refusedf("%s", Clean("refused by "+m.Node+": "+answer.Refusal))
	default:
		return answer, nil
	}
}

// place records an order. Another command's gets time to be answered and read, and then counts as abandoned.
func (g *Group) place(ctx context.Context, o record.Order) (record.Orders, error) {
	if err := g.alarm(ctx); err != nil {
		return record.Orders{}, refusedf("refused, because etcd cannot take writes: %w. Nothing was changed", err)
	}
	orders, err := g.Orders(ctx)
	for began := time.Now(); err == nil && orders.Latest.ID != o.ID; {
		if time.Since(began) > 2*answerWait {
			return orders, refusedf("refused, and nothing was changed: other `baton postgresql` commands keep coming between")
		}
		if orders.Latest.IsOpen() && time.Since(began) < answerWait {
			clock.Sleep(ctx, answerPace)
			orders, err = g.Orders(ctx)
			continue
		}
		clock.Sleep(ctx, 4*answerPace)
		orders.Latest = o
		orders, err = g.writeOrders(ctx, orders)
	}
	return orders, err
}
