package lab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"baton/internal/sys/clock"
)

// EtcdOptions shape an etcd cluster.
type EtcdOptions struct {
	Members int // 1 if zero
	// Binary is an etcd program, such as "etcd". If empty, each member is this
	// program run again with Args; it must then call ServeEtcdIfAsked.
	Binary     string
	Args       []string // for either kind of program
	Fsync      bool     // keep the data on disk and sync it, as in production
	QuotaBytes int64    // 0 is etcd's default
}

// Etcd is a cluster whose members are processes, each on a host of its own.
type Etcd struct {
	Members []*EtcdMember

	opts EtcdOptions
}

// AddEtcd adds the hosts etcd1, etcd2 and so on. It does not start the members.
func (l *Lab) AddEtcd(opts EtcdOptions) (*Etcd, error) {
	e, dataDir := &Etcd{opts: opts}, l.Dir
	if opts.Fsync { // l.Dir may be in memory, where a sync costs nothing
		var err error
		if dataDir, err = os.MkdirTemp("", "baton-lab-etcd-"); err != nil {
			return nil, err
		}
		l.onClose(func() { _ = os.RemoveAll(dataDir) })
	}
	for i := range max(opts.Members, 1) {
		h, err := l.AddHost(fmt.Sprintf("etcd%d", i+1))
		if err != nil {
			return nil, err
		}
		ip := h.IP4
		if h.ManagementIP.IsValid() {
			ip = h.ManagementIP
		}
		e.Members = append(e.Members, &EtcdMember{
			Host: h, Endpoint: netip.AddrPortFrom(ip, 2379).String(),
			DataDir: filepath.Join(dataDir, h.Name), LogFile: filepath.Join(l.Dir, h.Name+".log"),
			cluster: e, peerURL: "http://" + netip.AddrPortFrom(ip, 2380).String(),
		})
	}
	return e, nil
}

// Endpoints returns every member's client address, as HOST:PORT.
func (e *Etcd) Endpoints() []string {
	var endpoints []string
	for _, m := range e.Members {
		endpoints = append(endpoints, m.Endpoint)
	}
	return endpoints
}

// Start starts the members that are not running, and waits until all of them serve.
func (e *Etcd) Start(ctx context.Context) error {
	if err := e.each((*EtcdMember).Start); err != nil {
		return err
	}
	return e.each(func(m *EtcdMember) error { return m.Ready(ctx) })
}

// Kill ends all members at once.
func (e *Etcd) Kill() error { return e.each((*EtcdMember).Kill) }

// Wipe kills all members and deletes their data. Start then makes a new, empty cluster.
func (e *Etcd) Wipe() error { return errors.Join(e.Kill(), e.each((*EtcdMember).Wipe)) }

func (e *Etcd) each(f func(*EtcdMember) error) error {
	var errs []error
	for _, m := range e.Members {
		errs = append(errs, f(m))
	}
	return errors.Join(errs...)
}

// Leader waits for a member that leads and has a majority behind it.
func (e *Etcd) Leader(ctx context.Context) (*EtcdMember, error) {
	for {
		for _, m := range e.Members {
			if leads, err := m.ask(ctx); err == nil && leads {
				return m, nil
			}
		}
		if !clock.Sleep(ctx, retryEvery) {
			return nil, fmt.Errorf("etcd has no leader: %w", ctx.Err())
		}
	}
}

// Client returns an etcd client that connects from the given host. The caller closes it.
func (e *Etcd) Client(from *Host) (*clientv3.Client, error) {
	return EtcdClient(from, e.Endpoints()...)
}

// EtcdClient returns a client of any etcd in the lab. The caller closes it.
func EtcdClient(from *Host, endpoints ...string) (*clientv3.Client, error) {
	return clientv3.New(clientv3.Config{
		Endpoints: endpoints,
		Logger:    zap.NewNop(),
		DialOptions: []grpc.DialOption{
			grpc.WithContextDialer(func(ctx context.Context, address string) (net.Conn, error) {
				return from.Dial(ctx, "tcp", address)
			}),
			grpc.WithConnectParams(grpc.ConnectParams{
				Backoff:           backoff.Config{BaseDelay: retryEvery, Multiplier: 1, MaxDelay: retryEvery},
				MinConnectTimeout: askTimeout,
			}),
		},
	})
}

const (
	retryEvery = 50 * time.Millisecond
	askTimeout = 2 * time.Second
)
