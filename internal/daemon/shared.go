package daemon

import (
	"context"
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/guard"
	"baton/internal/lease"
	"baton/internal/store"
	"baton/internal/vip"
	"baton/internal/web"
	"baton/internal/witness"
)

// shared holds what belongs to the process and not to a service.
type shared struct {
	log     *slog.Logger
	etcd    *lease.Client
	onLease func()
	// sessions are by lease_ttl. After a reload, a running term keeps its lock on the old one.
	sessions map[time.Duration]*lease.Session
	host     *vip.Host
	socket   *witness.Socket
	guard    *guard.Link
	web      *web.Server // nil without http.listen
}

func newShared(log *slog.Logger) *shared { return &shared{log: log} }

// open makes what cfg needs. onLease is told when the lease changes.
func (s *shared) open(cfg config.Config, hasAddresses bool, onLease func()) (err error) {
	if !cfg.Heartbeat.Off {
		if s.socket, err = witness.Listen(cfg.Heartbeat.Listen); err != nil {
			return err
		}
	}
	if hasAddresses {
		if s.host, err = vip.NewHost(); err != nil {
			return err
		}
	}
	// After the packet sockets: a dying process's files close newest first, and
	// those take tens of milliseconds, which the guard should not wait for.
	if s.guard, err = guard.Start(s.log); err != nil {
		return err
	}
	if s.etcd, err = store.Dial(cfg.Etcd, s.log); err != nil {
		return err
	}
	s.onLease, s.sessions = onLease, map[time.Duration]*lease.Session{}
	s.session(cfg.LeaseTTL)
	return nil
}

func (s *shared) session(ttl time.Duration) *lease.Session {
	if s.sessions[ttl] == nil {
		s.sessions[ttl] = s.etcd.NewSession(ttl, func(lease.ID) { s.onLease() })
	}
	return s.sessions[ttl]
}

func (s *shared) close() {
	s.web.Close()
	if s.guard != nil {
		s.guard.Close()
	}
	for _, session := range s.sessions {
		ctx, cancel := context.WithTimeout(context.Background(), 250*time.Millisecond)
		_ = session.Close(ctx) // else the lease runs out by itself
		cancel()
	}
	if s.etcd != nil {
		s.etcd.Close()
	}
	if s.socket != nil {
		s.socket.Close()
	}
	if s.host != nil {
		s.host.Close()
	}
}
