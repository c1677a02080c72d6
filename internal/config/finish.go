package config

import (
	"cmp"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	defaultLeaseTTL = 5 * time.Second
	systemRunDir    = "/run/baton"
)

// Finish fills in the defaults that depend on other settings or on the host,
// makes paths absolute and normalises endpoints. What it cannot mend it leaves
// for Validate. A second call changes nothing.
func (c *Config) Finish() {
	if c.Node == "" {
		c.Node, _ = os.Hostname()
		c.NodeDefaulted = true
	}
	if c.RunDir == "" {
		c.RunDir = defaultRunDir()
	}
	c.finishPaths()
	c.finishEtcd()
	c.finishEmbedded()
	c.finishChecks()
	c.finishCommands()
	c.finishPostgreSQL()
	c.finishStack()
	if c.LeaseTTL == 0 {
		c.LeaseTTL = max(defaultLeaseTTL, c.FailoverTimeout)
	}
	if c.Fence.Wait == 0 && !c.Fence.WaitSet {
		c.Fence.Wait = c.DemotionTime()
	}
	if w := &c.Fence.Watchdog; w.Device != "" {
		w.Timeout = cmp.Or(w.Timeout, c.defaultWatchdogTimeout())
	}
}

// defaultRunDir goes by access and not by user id: systemd makes /run/baton
// for an unprivileged unit, and root in a user namespace cannot write to /run.
func defaultRunDir() string {
	writable := func(dir string) bool { return unix.Access(dir, unix.W_OK) == nil }
	if writable(systemRunDir) || writable(filepath.Dir(systemRunDir)) {
		return systemRunDir
	}
	if dir := os.Getenv("XDG_RUNTIME_DIR"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "baton")
	}
	return filepath.Join(os.TempDir(), "baton-"+strconv.Itoa(os.Geteuid()))
}

func (c *Config) finishPaths() {
	dir, err := filepath.Abs(c.Dir)
	if err != nil { // the working directory has been removed
		dir = "/"
	}
	c.Dir = dir
	tls := &c.Etcd.TLS
	for _, p := range []*string{&c.RunDir, &tls.CA, &tls.Cert, &tls.Key, &c.Etcd.PasswordFile, &c.Fence.Watchdog.Device, &c.HTTP.TokenFile, &c.HTTP.TLS.Cert, &c.HTTP.TLS.Key} {
		if *p != "" && !filepath.IsAbs(*p) {
			*p = filepath.Join(c.Dir, *p)
		}
	}
}

func (c *Config) finishEtcd() {
	if c.Etcd.Prefix != "" {
		c.Etcd.Prefix = path.Join("/", c.Etcd.Prefix)
	}
	c.Etcd.Endpoints = slices.Clone(c.Etcd.Endpoints)
	for i, given := range c.Etcd.Endpoints {
		if endpoint, err := normalizeEndpoint(given, c.Etcd.TLS.IsSet()); err == nil {
			c.Etcd.Endpoints[i] = endpoint
		}
	}
}

func (c *Config) finishCommands() {
	for _, f := range c.commandFields() {
		switch {
		case !f.Command.IsSet() || f.Command.Timeout != 0:
		case f.Key == "postgresql.clone": // it may take days
			f.Command.Timeout = MaxDuration
		case strings.HasPrefix(f.Key, "health."):
			f.Command.Timeout = c.Health.Deadman
		default:
			f.Command.Timeout = c.Hooks.Timeout
		}
	}
}
