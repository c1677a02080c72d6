package guard

import (
	"context"
	"fmt"
	"sync"
	"time"

	"baton/internal/bounded"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/store"
)

// lastWordTimeout bounds telling etcd. The next instance waits that long for the host lock.
const lastWordTimeout = 2 * time.Second

// orphan does what is urgent when the supervisor has died: the address comes
// off, and the demotion starts.
func (w *ward) orphan() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.closed, w.armed = true, false
	if w.frozen != 0 {
		return
	}
	w.killUnlessDemoting()
	w.addressErr = w.removeAddress()
	// The watchdog is fed up to the last deadline, as in any demotion.
	if w.dirty && !w.demoting {
		w.demoteUnasked("the supervisor died")
	}
}

// windUp tells etcd how the dead instance ended, so that a successor need not
// wait for a timeout, and only then lets go of the host lock.
func (w *ward) windUp(e *executor) {
	defer w.close()
	charge := w.charge     // no request can change it any more
	go e.dial(charge.Etcd) //nolint:errcheck // it connects while the demotion runs, and testify reports a failure
	testify := func(outcome core.Outcome) {
		if w.addressErr != nil {
			return
		}
		// The limit is for etcd's certificates and password, which are read from a disk.
		err := bounded.Call(lastWordTimeout+briefly, func() error {
			client, err := e.dial(charge.Etcd)
			if err != nil {
				return err
			}
			return lastWord(store.New(client, charge.Etcd.Prefix, charge.Context.Service), record.Peer{Node: charge.Context.Node, Instance: w.instance}, outcome)
		})
		if err != nil {
			w.log.Warn("the guard could not tell etcd that the supervisor died, so the others will wait for their timeouts", "err", err)
		}
	}

	w.mu.Lock()
	for w.dirty && w.demoting && !w.failed {
		w.verdict.Wait()
	}
	w.moveClaim() // a successor counts the watchdog's timeout from the end of the term
	failed := w.failed
	w.mu.Unlock()
	if !failed {
		w.awaitJobs() // a killed hook must be dead before its node is declared stopped
		testify(w.outcome())
		return
	}

	// The successor can fence meanwhile, and need not wait for self_fence.
	testify(core.Outcome{Dirty: true, Failed: true})
	w.awaitJobs()
	w.mu.Lock()
	if w.failed && charge.SelfFence.IsSet() {
		w.demoteUnasked("self_fence has run")
	}
	w.mu.Unlock()
	w.awaitJobs()
	if outcome := w.outcome(); !outcome.Dirty {
		testify(outcome)
	}
}

func (w *ward) awaitJobs() {
	w.mu.Lock()
	idle := w.idle
	w.mu.Unlock()
	<-idle
}

func (w *ward) outcome() core.Outcome {
	w.mu.Lock()
	defer w.mu.Unlock()
	return core.Outcome{Dirty: w.dirty || w.failed, Demoted: w.cleansed, Failed: w.failed, Frozen: w.frozen != 0}
}

func lastWord(records *store.Store, dead record.Peer, outcome core.Outcome) error {
	ctx, cancel := context.WithTimeout(context.Background(), lastWordTimeout)
	defer cancel()
	s, err := records.Read(ctx)
	for err == nil {
		if change := core.WindUp(s, dead, outcome); change != nil {
			s, err = records.WriteTerm(ctx, change, 0)
		} else if m := s.Member(dead.Node); m != nil && m.Instance == dead.Instance {
			s, err = records.WriteMember(ctx, record.MemberChange{Node: m.Node, IfRev: m.Rev}, 0)
		} else {
			break
		}
	}
	return err
}

// executor holds the etcd clients that the guard makes once the supervisor is dead, and not before.
type executor struct {
	mu      sync.Mutex
	clients map[string]*lease.Client
}

func (e *executor) dial(settings config.Etcd) (*lease.Client, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	key := fmt.Sprint(settings)
	if client := e.clients[key]; client != nil {
		return client, nil
	}
	client, err := store.Dial(settings, nil)
	if err != nil {
		return nil, err
	}
	if e.clients == nil {
		e.clients = map[string]*lease.Client{}
	}
	e.clients[key] = client
	return client, nil
}

func (e *executor) close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, client := range e.clients {
		client.Close()
	}
	return nil
}
