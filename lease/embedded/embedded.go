// Package embedded runs an etcd member inside this process. It is apart from
// package lease so that programs that are only clients do not link the server.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"go.etcd.io/etcd/server/v3/embed"
	"google.golang.org/grpc"

	"baton/internal/etcdmember/upkeep"
)

// Server is one running etcd member. It is safe for concurrent use.
type Server struct {
	etcd      *embed.Etcd
	closeOnce sync.Once
	stopping  atomic.Bool

	mu   sync.Mutex
	apis []*grpc.Server
}

func init() {
	upkeep.Of = func(server any) *upkeep.Server {
		s := server.(*Server)
		return &upkeep.Server{Etcd: s.etcd.Server, Kill: func() { s.stop(false) }}
	}
}

// Start opens the data directory and the listeners. It does not wait for the
// other members: start them all, then call Ready.
//
// etcd exits the process on faults that it cannot survive, such as a failed
// write to its log.
func Start(cfg Config) (*Server, error) {
	s := &Server{}
	ec, err := cfg.etcdConfig(&s.stopping)
	if err != nil {
		return nil, fmt.Errorf("embedded etcd: %w", err)
	}
	ec.ServiceRegister = func(api *grpc.Server) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.apis = append(s.apis, api)
	}
	if s.etcd, err = embed.StartEtcd(ec); err != nil {
		return nil, fmt.Errorf("embedded etcd: cannot start member %q in %s: %w", ec.Name, cfg.DataDir, err)
	}
	return s, nil
}

// Ready waits until the member serves clients, which takes a majority of the members.
func (s *Server) Ready(ctx context.Context) error {
	select {
	case <-s.etcd.Server.ReadyNotify():
		return nil
	case <-s.etcd.Server.StopNotify():
		return errors.New("embedded etcd: stopped before it was ready")
	case <-ctx.Done():
		return fmt.Errorf("embedded etcd: no majority yet; start the other members and check that their peer ports are reachable: %w", ctx.Err())
	}
}

// Close hands leadership over and stops the member. It may be called again.
func (s *Server) Close() { s.stop(true) }

func (s *Server) stop(handOver bool) {
	s.closeOnce.Do(func() {
		s.stopping.Store(true)
		// etcd would wait seconds for watch streams, which never end.
		s.mu.Lock()
		for _, api := range s.apis {
			api.Stop()
		}
		s.mu.Unlock()
		select {
		case <-s.etcd.Server.ReadyNotify():
		default:
			handOver = false // etcd's Close would wait for ever for a majority
		}
		if !handOver {
			s.etcd.Server.HardStop()
		}
		s.etcd.Close()
	})
}
