package follow

import (
	"context"
	"fmt"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// electionBonus is what etcd adds to every lease when it has elected a leader.
const electionBonus = time.Second

// Demand asks for the service whenever it waits for that, and returns once a
// node serves that has been alive since the call. waiting, unless nil, sees each
// view that is not the answer, and may end the wait with an error.
func (f *Follower) Demand(ctx context.Context, waiting func(*View) error) (*View, error) {
	began := time.Now()
	f.refresh()
	var holder probation
	var trouble error
	for v := range f.Views(ctx) {
		if v.asked.Before(began) {
			continue
		}
		if holder.passed(v) {
			return v, nil
		}
		if trouble = v.Err; trouble == nil {
			trouble = f.ask(ctx, v.Records)
		}
		if trouble != nil && !Passing(trouble) && ctx.Err() == nil {
			return nil, trouble
		}
		if waiting != nil {
			if err := waiting(v); err != nil {
				return nil, err
			}
		}
	}
	if trouble != nil {
		return nil, fmt.Errorf("%w: %w", f.Ended(ctx), trouble)
	}
	return nil, f.Ended(ctx)
}

// ask need not learn whether its write won: the next view shows if one is still needed.
func (f *Follower) ask(ctx context.Context, s *record.Snapshot) error {
	change := core.Demand(s)
	if change == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	_, err := f.store.WriteTerm(ctx, change, 0)
	return err
}

// probation doubts the node that was serving when a client asked. A client asks
// because it got no answer, and a dead holder stays in the records for a while.
// To name it would leave the client with nothing, and the standbys with no demand.
type probation struct {
	begun    bool
	term     uint64    // the doubted one, or 0
	raftTerm uint64    // an election in etcd starts every lease afresh
	until    time.Time // when a dead holder's lock would be gone; zero if unknown
}

// passed reports whether v names a node that has been alive since the first view.
func (p *probation) passed(v *View) bool {
	if v.Err != nil {
		p.until = time.Time{}
		return false
	}
	if !p.begun {
		p.begun, p.term = true, v.Term
	}
	switch s := v.Records; {
	case v.Node == "":
		p.term = 0
		return false
	case v.Term != p.term:
		return true
	case p.until.IsZero() || s.RaftTerm != p.raftTerm:
		holder := record.Member{Profile: record.Profile{Timings: s.Term.Timings}}
		p.raftTerm, p.until = s.RaftTerm, time.Now().Add(holder.Lifespan()+electionBonus)
	}
	return v.asked.After(p.until)
}
