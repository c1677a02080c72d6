package daemon

import (
	"context"
	"sync"

	"baton/internal/control"
	"baton/internal/core"
	"baton/internal/daemon/web"
	"baton/internal/guard"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/internal/sys/bounded"
	"baton/internal/sys/clock"
)

// show puts the service on HTTP and on its socket. It matters more than the socket, so it runs without.
func (s *Service) show() {
	if s.shared.web != nil {
		s.shared.web.Add(s.Config().Service, s)
		s.shared.web.Serve()
	}
	s.reopenSocket()
}

// localSocket is the status socket in run_dir.
type localSocket struct {
	mu     sync.Mutex
	open   *web.Socket
	closed bool
}

func (s *Service) reopenSocket() {
	s.socket.mu.Lock()
	defer s.socket.mu.Unlock()
	if s.socket.closed {
		return
	}
	s.socket.open.Close()
	cfg := s.Config()
	name := cfg.Service
	socket, err := web.ListenLocal(cfg, func() status.Report { return status.BuildLocal(name, s.Local(), clock.Now()) })
	if err != nil {
		s.log.Warn("`baton status` will not show this node's view while etcd is down; set run_dir to a directory on a local file system", "err", err)
	}
	s.socket.open = socket
}

func (s *Service) hide() {
	_ = bounded.Call(diskLimit, func() error { // a hung run_dir must not keep the process from ending
		s.socket.mu.Lock()
		defer s.socket.mu.Unlock()
		s.socket.open.Close()
		s.socket.closed = true
		return nil
	})
	if s.shared.web != nil {
		s.shared.web.Remove(s.Config().Service)
	}
}

// History reads the service's terms from etcd.
func (s *Service) History(ctx context.Context) ([]record.Term, error) {
	terms, _, err := s.store.History(ctx)
	return terms, err
}

// Steer makes an operator's request as the command line would, and waits for its outcome.
func (s *Service) Steer(ctx context.Context, change web.Change) (control.Result, error) {
	g := control.New(s.Config(), s.shared.etcd)
	g.Remote = control.Remote{From: change.From, Via: g.Config.Node}
	if change.Timeout != nil {
		g.Timeout = *change.Timeout
	}
	return g.Do(ctx, change.Request)
}

// ReadPool reads the service's pool from etcd, but for the records that are known.
func (s *Service) ReadPool(ctx context.Context, known map[string]*record.Snapshot) (pool.Pool, error) {
	return pool.Take(ctx, s.shared.etcd, s.Config().Etcd, known)
}

// GuardCounts reads from run_dir what the guard has done unasked.
func (s *Service) GuardCounts(ctx context.Context) (guard.Counts, error) {
	var counts guard.Counts
	err := bounded.OnDisk(ctx, "counts in "+s.Config().RunDir, func() (err error) {
		counts, err = s.runDir.files.Counts()
		return err
	})
	if err != nil {
		return guard.Counts{}, err
	}
	return counts, nil
}

// hasHook reports whether there is anything to do when the core asks for a hook.
func (s *Service) hasHook(hook core.Hook) bool {
	return s.hasOwnHook(hook) || hook == core.TriggerFence && s.usesAgents()
}

func (s *Service) hasOwnHook(hook core.Hook) bool {
	return s.callbacks.Hooks[hook] != nil || s.command(hook).IsSet()
}
