package guard

import (
	"context"
	"fmt"
	"sync"
	"time"

	"baton/internal/bounded"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/store"
)

// lastWordTimeout bounds telling etcd. The next instance waits that long for the host lock.
const lastWordTimeout = 2 * time.Second

// recordDeath tells etcd how the dead instance ended. No request can change the charge any more.
func (w *ward) recordDeath(outcome core.Outcome) error {
	<-w.firstSweep // a hook must be dead before its node is declared stopped
	c := &w.charge
	// The limit is for etcd's certificates and password, which are read from a disk.
	err := bounded.Call(lastWordTimeout+rules.Briefly, func() error {
		client, err := w.g.etcd.dial(c.Etcd)
		if err != nil {
			return err
		}
		return lastWord(store.New(client, c.Etcd.Prefix, c.Context.Service), record.Peer{Node: c.Context.Node, Instance: w.instance}, outcome)
	})
	if err != nil {
		w.log.Warn("the guard could not tell etcd that the supervisor died, so the others will wait for their timeouts", "err", err)
	}
	return err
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
