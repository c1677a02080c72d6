package etcdmember

import (
	"net/netip"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/lease/embedded"
)

// quota is hundreds of times what baton stores, and fits a small host.
const quota = 256 << 20

// spec is all that the child is told.
type spec struct {
	Service, Node, RunDir string
	Etcd                  config.Etcd
	Log                   config.Log
	// GuardTime is the longest that a guard works on after its supervisor's death.
	GuardTime time.Duration
}

func specOf(cfg config.Config) spec {
	return spec{
		Service: cfg.Service, Node: cfg.Node, RunDir: cfg.RunDir, Etcd: cfg.Etcd, Log: cfg.Log,
		GuardTime: 2*cfg.DemotionTime() + cfg.Hooks.SelfFence.Timeout + 4*hooks.KillWait + 5*time.Second,
	}
}

func (s spec) self() config.EtcdMember {
	m, _ := s.Etcd.Embedded.Member(s.Node)
	return m
}

func (s spec) peerURL() string { return s.Etcd.PeerURL(s.self()) }

// hasHostName is true where the member cannot bind its address as written.
// Resolving it would not do: many hosts map their own name to loopback.
func (s spec) hasHostName() bool {
	_, err := netip.ParseAddr(s.self().Host())
	return err != nil && s.self().Host() != "localhost"
}

func (s spec) server() embedded.Config {
	c := embedded.Config{
		Name: s.Node, DataDir: s.Etcd.Embedded.DataDir, ClientURL: s.Etcd.ClientURL(s.self()), PeerURL: s.peerURL(),
		ListenEverywhere: s.hasHostName(), Members: map[string]string{}, QuotaBytes: quota,
	}
	for _, m := range s.Etcd.Embedded.Members {
		c.Members[m.Node] = s.Etcd.PeerURL(m)
	}
	if files := s.Etcd.TLS; files.IsSet() {
		c.TLS = &embedded.TLS{CA: files.CA, Cert: files.Cert, Key: files.Key}
	}
	return c
}
