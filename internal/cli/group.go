package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/record"
	"baton/internal/store"
	"baton/lease"
)

// etcdTimeout is how long a command tries one request. It outlasts an etcd election.
const etcdTimeout = 4 * time.Second

// group is a command's connection to a service's records.
type group struct {
	cfg    config.Config
	client *lease.Client
	store  *store.Store
	// timeout is how long to wait for the result of a request.
	timeout time.Duration
}

// withGroup makes the Action of a command that acts on the group through etcd.
func withGroup(action func(*cli.Context, *group) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		cfg, err := loadConfig(c)
		if err != nil {
			return err
		}
		client, err := store.Dial(cfg.Etcd, nil)
		if err != nil {
			return usageError{err}
		}
		defer client.Close()
		g := &group{cfg: cfg, client: client, store: store.New(client, cfg.Etcd.Prefix, cfg.Service)}
		if g.timeout, err = g.patience(c); err != nil {
			return err
		}
		return action(c, g)
	}
}

// withRecords is withGroup for a command that starts from the records of a service that exists.
func withRecords(action func(*cli.Context, *group, *record.Snapshot) error) cli.ActionFunc {
	return withGroup(func(c *cli.Context, g *group) error {
		s, err := g.read(c.Context)
		if err == nil {
			err = g.exists(c.Context, s)
		}
		if err != nil {
			return err
		}
		return action(c, g, s)
	})
}

// exists returns an error that names the services there are, if etcd has no trace of this one.
func (g *group) exists(ctx context.Context, s *record.Snapshot) error {
	if s.Term != nil || s.ControlRev != 0 || len(s.Members) > 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	names, more, err := store.Services(ctx, g.client, g.cfg.Etcd.Prefix)
	if more {
		names = append(names, "and more")
	}
	others := "the services are: " + clean(strings.Join(names, ", "))
	if err != nil {
		others = "the others cannot be listed (" + err.Error() + ")"
	} else if len(names) == 0 {
		others = "nor is there any other"
	}
	return fmt.Errorf("there is no service %q under %s in etcd; %s. Start `baton run` on each node, or check `service` and `etcd.prefix`",
		g.cfg.Service, g.cfg.Etcd.Prefix, others)
}

// alarm returns why etcd is known to refuse writes, or nil.
func (g *group) alarm(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	alarms, _ := store.Admin(g.client).Alarms(ctx) // without an answer, a write is the test
	return endpointFault(etcdadmin.EndpointStatus{Alarms: alarms})
}

func (g *group) read(ctx context.Context) (*record.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	return g.store.Read(ctx)
}
