package lease

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"sync"

	"google.golang.org/grpc/grpclog"

	"baton/internal/etcdadmin"
)

// gRPC's logger is global and may only be set before gRPC is used. A program
// that wants gRPC's log sets its own in main, which runs later.
func init() { grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard)) }

// admin has the methods of a Client that only baton may call. etcdadmin.Client describes them.
type admin struct{ *Client }

func init() { etcdadmin.Of = func(c any) etcdadmin.Client { return admin{c.(*Client)} } }

// Client talks to one etcd cluster. It is safe for concurrent use, and a process needs only one.
type Client struct {
	cfg       Config
	log       *slog.Logger
	endpoints []*endpoint
	router    *router
	trust     trust
	watches   watchSet

	ctx    context.Context // ends with Close
	cancel context.CancelFunc
	mu     sync.Mutex // orders spawn against Close
	tasks  sync.WaitGroup
}

// New checks cfg and starts connecting in the background. It never waits for the network.
func New(cfg Config) (*Client, error) {
	targets, err := cfg.targets()
	if err != nil {
		return nil, err
	}
	c := &Client{cfg: cfg, log: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)), router: newRouter()}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.trust.client, c.trust.changed = c, make(chan struct{})
	for _, t := range targets {
		c.endpoints = append(c.endpoints, &endpoint{target: t, client: c, doubt: newSignal(), changed: make(chan struct{})})
	}
	for _, e := range c.endpoints {
		c.spawn(func() { e.maintain(c.ctx) })
	}
	return c, nil
}

// Close ends all calls, watches and connections, and abandons the sessions.
// It must not be called from a callback.
func (c *Client) Close() {
	c.mu.Lock()
	c.cancel()
	c.mu.Unlock()
	c.tasks.Wait()
}

// spawn runs a task that Close waits for. It reports false after Close.
func (c *Client) spawn(task func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx.Err() != nil {
		return false
	}
	c.tasks.Go(task)
	return true
}
