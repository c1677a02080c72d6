package control

import (
	"context"
	"slices"
	"time"

	"baton/internal/control/follow"
	"baton/internal/core"
	"baton/internal/record"
)

// Fence is the operator's word that a node is off, so that another may take over. It is refused
// for a holder that still renews its lease. To learn that takes a lease's life, whatever the Timeout.
type Fence struct {
	Node    string
	Confirm bool // the operator has made sure
}

func (r Fence) run(ctx context.Context, g *Group, first *record.Snapshot) (Result, error) {
	if !slices.Contains(knownNodes(first), r.Node) {
		return Result{}, unknownNode(first, r.Node)
	}
	if core.ConfirmOff(first, r.Node) == nil {
		return resultf("nothing waits for %s to be proven stopped, so nothing was changed", r.Node), nil
	}
	raftTerm, began := first.RaftTerm, time.Now()
	err := follow.Each(ctx, g.Store, func(s *record.Snapshot, err error) (bool, error) {
		if err != nil {
			return true, err
		}
		if s.RaftTerm != raftTerm { // an election in etcd starts every lease afresh
			raftTerm, began = s.RaftTerm, time.Now()
		}
		change, m := core.ConfirmOff(s, r.Node), s.Member(r.Node)
		// The operator vouches for the node as it was, and not for a term that it has won since.
		newTerm := holds(s, r.Node) && (!holds(first, r.Node) || s.Term.Number != first.Term.Number)
		// A dead holder's lease runs out. One that keeps it is alive, whatever the operator thinks.
		leased := holds(s, r.Node) && m != nil && m.Instance == s.Term.Holder.Instance
		switch {
		case change == nil:
			return true, nil
		case newTerm:
			return true, refusedf("%s has just begun term %d, so it is not off; nothing was changed", r.Node, s.Term.Number)
		case leased && time.Since(began) > m.Timings.LeaseLife():
			return true, refusedf("%s is not off: it holds term %d and still renews its lease in etcd; nothing was changed. Stop baton there, or power it off", r.Node, s.Term.Number)
		case !leased:
			_, err = g.write(ctx, change) // the next snapshot shows whether it took
		}
		return false, err
	})
	return resultf("%s is recorded as stopped; nothing waits for it", r.Node), err
}
