package cli

import (
	"context"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/lease"
	"baton/internal/record"
	"baton/internal/store"
)

// etcdTimeout is how long a command tries one request. It outlasts an etcd election.
const etcdTimeout = 4 * time.Second

// group is a command's connection to a service's records.
type group struct {
	cfg    config.Config
	client *lease.Client
	store  *store.Store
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
		return action(c, &group{cfg: cfg, client: client, store: store.New(client, cfg.Etcd.Prefix, cfg.Service)})
	}
}

func (g *group) read(ctx context.Context) (*record.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, etcdTimeout)
	defer cancel()
	return g.store.Read(ctx)
}

// follow calls see with the records, now and after each change, until it reports
// that it is done or fails, or ctx ends. A failed read reaches see as an error.
func (g *group) follow(ctx context.Context, see func(*record.Snapshot, error) (done bool, err error)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	changed := make(chan struct{}, 1)
	g.store.Watch(ctx, func(int64, *record.Term) {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	for {
		snapshot, err := g.read(ctx)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if done, err := see(snapshot, err); done || err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-changed:
		case <-time.After(time.Second):
		}
	}
}
