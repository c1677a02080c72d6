package sdunit

import (
	"context"
	"sync"
	"time"

	"github.com/godbus/dbus/v5"
)

// Patience is how long a working systemd may take to answer a question.
const Patience = 5 * time.Second

// Watch follows one unit, and connects again whenever it must.
type Watch struct {
	life          context.Context
	address, name string
	ended         func(reason string)

	mu       sync.Mutex
	conn     *Conn  // nil until the next Look connects
	followed string // the unit whose signals conn gets
	ran      bool   // it was seen running, and has not ended since
}

// NewWatch returns a Watch that, until life ends, calls ended as soon as a unit that it saw running has ended.
func NewWatch(life context.Context, address, name string, ended func(reason string)) *Watch {
	return &Watch{life: life, address: address, name: name, ended: ended}
}

// Look returns the unit's phase and the reason for it.
func (w *Watch) Look(ctx context.Context) (Phase, string, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.look(ctx)
}

// changed asks for the state, and does not take it from the signal: a unit passes through "failed" on its way to a restart.
func (w *Watch) changed() {
	w.mu.Lock()
	defer w.mu.Unlock()
	// Asking loads a stopped unit, which may send another signal.
	if w.ran {
		ctx, cancel := context.WithTimeout(w.life, Patience)
		defer cancel()
		_, _, _ = w.look(ctx) // the next Look meets the same error
	}
}

func (w *Watch) look(ctx context.Context) (Phase, string, error) {
	state, err := w.ask(ctx)
	if err != nil {
		if w.conn != nil {
			w.conn.Close()
		}
		return Changing, "", Unanswered(ctx, w.name, err)
	}
	phase, reason := state.Phase(w.name)
	switch phase {
	case Running:
		w.ran = true
	case Ended:
		if w.ran {
			w.ended(reason)
		}
		w.ran = false
	}
	return phase, reason, nil
}

func (w *Watch) ask(ctx context.Context) (State, error) {
	if w.conn == nil || !w.conn.bus.Connected() {
		conn, err := Dial(ctx, w.life, w.address)
		if err != nil {
			return State{}, err
		}
		w.conn, w.followed = conn, ""
		go w.follow(conn)
	}
	state, err := w.conn.State(ctx, w.name)
	if err != nil || state.ID == w.followed {
		return state, err
	}
	w.followed = state.ID
	err = w.conn.listen(ctx, dbus.WithMatchObjectPath(unitPath(state.ID)), dbus.WithMatchInterface(properties), dbus.WithMatchArg(0, systemdName+".Unit"))
	if err != nil {
		return state, err
	}
	return w.conn.State(ctx, w.name) // it may have changed before the match was in place
}

func (w *Watch) follow(conn *Conn) {
	for {
		select {
		case <-conn.signals.news:
			w.changed()
		case <-conn.bus.Context().Done():
			return
		}
	}
}
