package guard

import (
	"context"
	"fmt"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/bounded"
	"baton/lease"
)

// recordTimeout bounds telling etcd. The next instance waits that long for the host lock.
const recordTimeout = 2 * time.Second

// recordDeath tells etcd how the dead instance ended. No request can change the spec any more.
func (svc *service) recordDeath(outcome core.Outcome) error {
	<-svc.firstSweep // a hook must be dead before its node is declared stopped
	spec := &svc.spec
	// The limit is for etcd's certificates and password, which are read from a disk.
	err := bounded.Call(recordTimeout+rules.Briefly, func() error {
		client, err := svc.g.etcd.dial(spec.Etcd)
		if err != nil {
			return err
		}
		return writeDeath(store.New(client, spec.Etcd.Prefix, spec.Context.Service), record.Peer{Node: spec.Context.Node, Instance: svc.instance}, outcome)
	})
	if err != nil {
		svc.log.Warn("the guard could not tell etcd that the supervisor died, so the others will wait for their timeouts", "err", err)
	}
	return err
}

func writeDeath(records *store.Store, dead record.Peer, outcome core.Outcome) error {
	ctx, cancel := context.WithTimeout(context.Background(), recordTimeout)
	defer cancel()
	s, err := records.Read(ctx)
	for err == nil {
		if change := core.AfterSupervisorDeath(s, dead, outcome); change != nil {
			s, err = records.WriteTerm(ctx, change, 0)
		} else if m := s.Member(dead.Node); m != nil && m.Instance == dead.Instance {
			s, err = records.WriteMember(ctx, record.MemberChange{Node: m.Node, IfRev: m.Rev}, 0)
		} else {
			break
		}
	}
	return err
}

// etcdClients holds the etcd clients that the guard makes once the supervisor is dead, and not before.
type etcdClients struct {
	mu      sync.Mutex
	clients map[string]*lease.Client
}

func (e *etcdClients) dial(settings config.Etcd) (*lease.Client, error) {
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

	e.clients[key] = client
	return client, nil
}

func (e *etcdClients) close() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, client := range e.clients {
		client.Close()
	}
	return nil
}
