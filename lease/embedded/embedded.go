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
)

// Server is one running etcd member.
type Server struct {
	etcd      *embed.Etcd
	clientURL string
	closeOnce sync.Once
	stopping  atomic.Bool

	mu   sync.Mutex
	apis []*grpc.Server
}

// Start opens the data directory and the listeners. It does not wait for the
// other members: start them all, then call Ready.
//
// etcd exits the process on faults that it cannot survive, such as a failed
// write to its log.
func Start(cfg Config) (*Server, error) {
	s := &Server{clientURL: cfg.ClientURL}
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
	case <-s.Done():
		return errors.New("embedded etcd: stopped before it was ready")
	case <-ctx.Done():
		return fmt.Errorf("embedded etcd: no majority yet; start the other members and check that their peer ports are reachable: %w", ctx.Err())
	}
}

// Done is closed once the member has stopped, by Close or by itself.
func (s *Server) Done() <-chan struct{} { return s.etcd.Server.StopNotify() }

// ClientURL is where clients reach this member.
func (s *Server) ClientURL() string { return s.clientURL }

// IsLeader reports whether this member leads the etcd cluster.
func (s *Server) IsLeader() bool { return s.etcd.Server.Leader() == s.etcd.Server.MemberID() }

// MoveLeader asks etcd to make the named member its leader, and waits for that.
// Raft may drop the request without a word, so ctx must have a deadline.
func (s *Server) MoveLeader(ctx context.Context, name string) error {
	server := s.etcd.Server
	for _, member := range server.Cluster().Members() {
		if member.Name == name {
			return server.MoveLeader(ctx, server.Lead(), uint64(member.ID))
		}
	}
	return fmt.Errorf("embedded etcd: no member is named %q", name)
}

// Close hands leadership over and stops the member. It may be called again.
func (s *Server) Close() { s.stop(true) }

// Kill stops the member without handing leadership over, as a crash would.
func (s *Server) Kill() { s.stop(false) }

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
