package daemon

type hostDriver struct{}

// startHostCheck keeps the core told of whether a takeover could work on this host.
func (s *Service) startHostCheck() {}
