package daemon

import (
	"baton/internal/clock"
	"baton/internal/status"
	"baton/internal/web"
)

// openSocket lets `baton status` ask this node. The service matters more than that, so it runs without.
func (s *Service) openSocket() {
	cfg := s.Config()
	service := cfg.Service
	socket, err := web.ListenLocal(cfg, func() status.Report { return status.BuildLocal(service, s.Local(), clock.Now()) })
	if err != nil {
		s.log.Warn("`baton status` will not show this node's view while etcd is down; set run_dir to a directory on a local file system", "err", err)
	}
	s.socket = socket
}
