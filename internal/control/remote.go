package control

import (
	"context"
	"time"

	"baton/internal/record"
)

// Remote says who made a request over HTTP. A change then goes into the history with that.
type Remote struct {
	From string // the client's address
	Via  string // the node that it asked
}

// noting returns a group that writes r into the history with each change, if r came over HTTP.
func (g *Group) noting(r Request, s *record.Snapshot) *Group {
	if g.Remote == (Remote{}) {
		return g
	}
	noted := *g
	noted.note = record.Request{What: Describe(r), From: g.Remote.From, Via: g.Remote.Via}
	if s.Term != nil {
		noted.note.Term = s.Term.Number
	}
	if fence, ok := r.(Fence); ok && holds(s, fence.Node) {
		noted.reason = func(t *record.Term) *string { return &t.Story.Ended }
	} else if _, ok := r.(Switchover); ok {
		noted.reason = func(t *record.Term) *string { return &t.Move.Why }
	}
	return &noted
}

// withdrawing returns a group whose changes go into the history as a request's withdrawal.
func (g *Group) withdrawing() *Group {
	undoing := *g
	undoing.note.What, undoing.reason = g.note.What+" (withdrawn)", nil
	return &undoing
}

// sign adds the note to a change, so that both are written or neither. Two callers cannot lose
// each other's notes: each change alters a record that the other's depends on.
func (g *Group) sign(ctx context.Context, change *record.Change) error {
	if g.note.From == "" {
		return nil
	}
	earlier, err := g.Store.Requests(ctx)
	if err != nil {
		return err
	}
	note := g.note
	note.At = time.Now().UTC().Truncate(time.Millisecond)
	change.Requests = append(earlier, note)
	if g.reason != nil && change.Term != nil {
		*g.reason(change.Term) += " (over HTTP from " + note.From + ")"
	}
	return nil
}

// Describe writes one of the requests that HTTP takes as on the command line.
func Describe(r Request) string {
	switch r := r.(type) {
	case Switchover:
		text := "switchover"
		if r.To != "" {
			text += " --to " + r.To
		}
		if r.Force {
			text += " --force"
		}
		return text
	case Maintenance:
		if r.On {
			return "maintenance " + r.Node + " on"
		}
		return "maintenance " + r.Node + " off"
	case SetState:
		return "set " + string(r.State)
	case Pause:
		return "pause"
	case Resume:
		return "resume"
	case Fence:
		return "fence " + r.Node + " --confirm"
	}
	return "a change"
}
