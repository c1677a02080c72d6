// Package preflight checks that this host can do what the settings ask. It
// changes nothing and runs no hook. It asks fence agents only for their metadata.
package preflight

import (
	"bytes"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/guard/watchdog"
	"baton/internal/hookcheck"
	"baton/internal/hostnet"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
)

const (
	maxPEMBytes      = 1 << 20
	maxPasswordBytes = 4 << 10
)

// Check returns each floating address with its interface, or a config.Problems
// with every fault. A witness_only node runs no commands and holds no address,
// so it can share the group's file without having either.
func Check(cfg config.Config) ([]hostnet.Placement, error) {
	c := checker{cfg: cfg}
	addresses := c.all()
	c.agents()
	c.embedded()
	if err := append(c.found, Unreachable(cfg)...).Err(); err != nil {
		return nil, err
	}
	return addresses, nil
}

// Start is Check for a node that is about to run. It passes over what the host may yet mend, as it does while booting.
func Start(cfg config.Config) error {
	c := checker{cfg: cfg, patient: true}
	c.all()
	c.agentsAtStart()
	return c.found.Err()
}

// Reload checks the settings that are to replace running ones.
func Reload(old, next config.Config) error {
	c := checker{cfg: next, patient: true, reloading: true}
	c.all()
	c.agentsIfChanged(old)
	if err := c.found.Err(); err != nil {
		return err
	}
	// An address that is added or moved, and cannot be served at once, would cost the node its place.
	unmoved := slices.DeleteFunc(hostnet.IPs(Configured(old)), func(ip netip.Addr) bool {
		return old.VIP.PlaceOf(ip).Interface != next.VIP.PlaceOf(ip).Interface
	})
	c.report("vip.addresses", Gained(next, unmoved))
	return c.found.Err()
}

type checker struct {
	cfg       config.Config
	patient   bool // only wrong settings count
	reloading bool // commands that work are not given up for ones on a disk that hangs
	found     config.Problems
}

func (c *checker) all() []hostnet.Placement {
	err := creatable(c.cfg.RunDir)
	c.reportUnless(errors.Is(err, unix.EROFS), "run_dir", err)
	c.credentials()
	c.httpFiles()
	if c.cfg.WitnessOnly {
		return nil
	}
	c.commands()
	c.checkFiles("health.active", c.cfg.Health.Active)
	if !c.cfg.Health.StandbyAsActive() {
		c.checkFiles("health.standby", c.cfg.Health.Standby)
	}
	err = watchdog.Check(c.cfg.Fence.Watchdog.Device)
	c.reportUnless(!errors.Is(err, watchdog.ErrNotWatchdog), "fence.watchdog.device", err)
	c.gate()
	return c.addresses()
}

func (c *checker) report(key string, err error) {
	if err != nil {
		c.found = append(c.found, c.cfg.Problem(key, "%v", err))
	}
}

// reportUnless is report, but a patient checker leaves out a fault that may pass.
func (c *checker) reportUnless(mayPass bool, key string, err error) {
	if !c.patient || !mayPass {
		c.report(key, err)
	}
}

func (c *checker) commands() {
	for _, named := range c.cfg.Commands() {
		err := hookcheck.Validate(*named.Command, c.cfg.Dir)
		hung := errors.Is(err, bounded.ErrDisk) || errors.Is(err, account.ErrNoAnswer)
		c.reportUnless(hung && !c.reloading, named.Key, err)
		if hung {
			return // each further command could take as long
		}
	}
}

// checkFiles leaves a pidfile itself alone, since the service need not be running.
func (c *checker) checkFiles(key string, whole config.Check) {
	for _, check := range whole.Flatten() {
		if ca, ok := c.readPEM(key, check.CA); ok {
			if _, err := config.Authorities(ca); err != nil {
				c.report(key, fmt.Errorf("%s %w", check.CA, err))
			}
		}
		if check.Pidfile != "" {
			_, err := account.Find(check.Command.User)
			c.reportUnless(errors.Is(err, account.ErrNoAnswer), key, err)
		}
	}
}

func (c *checker) authority(key, path string) {
	if ca, ok := c.readPEM(key, path); ok && !x509.NewCertPool().AppendCertsFromPEM(ca) {
		c.report(key, fmt.Errorf("%s holds no certificate in PEM form; name the CA's certificate", path))
	}
}

func (c *checker) credentials() {
	files := c.cfg.Etcd.TLS
	c.authority("etcd.tls.ca", files.CA)
	c.keyPair("etcd.tls", files.Cert, files.Key)
	c.report("etcd.password_file", holdsPassword(c.cfg.Etcd.PasswordFile))
}

func (c *checker) readPEM(key, path string) ([]byte, bool) {
	if path == "" {
		return nil, false
	}
	data, err := config.ReadFile(path, maxPEMBytes)
	switch {
	case err == nil:
	case strings.Contains(path, "-----BEGIN"):
		c.report(key, errors.New("give the path of a file, not its contents"))
	default:
		c.report(key, fmt.Errorf("cannot read %s: %w", path, err))
	}
	return data, err == nil
}

// holdsPassword never names the path, in case it is the password itself.
func holdsPassword(path string) error {
	if path == "" {
		return nil
	}
	data, err := config.ReadFile(path, maxPasswordBytes)
	switch {
	case err != nil:
		return fmt.Errorf("cannot read the file: %w", err)
	case len(bytes.TrimSpace(data)) == 0:
		return errors.New("the file is empty; write the password into it")
	}
	return nil
}

// creatable checks dir, or else the nearest folder above it that exists.
func creatable(dir string) error {
	info, err := os.Stat(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist) && filepath.Dir(dir) != dir:
		return creatable(filepath.Dir(dir))
	case err != nil:
		return fmt.Errorf("%w; choose another folder", err)
	case !info.IsDir():
		return fmt.Errorf("%s is not a folder; choose another", dir)
	}
	if err := unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS); err != nil {
		return fmt.Errorf("cannot write to %s: %w; create the folder for this user, or choose another", dir, err)
	}
	return nil
}
