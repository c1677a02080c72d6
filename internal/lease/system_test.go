//go:build system

package lease

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"baton/internal/lease/embedded"
)

func TestSystemInstalledEtcd(t *testing.T) { suite(t, startInstalled) }

func TestSystemInstalledEtcdExpiredTokens(t *testing.T) {
	t.Parallel()
	testExpiredTokens(t, startInstalled)
}

func startInstalled(t *testing.T, cfg embedded.Config) func() {
	var members []string
	for name, url := range cfg.Members {
		members = append(members, name+"="+url)
	}
	args := []string{
		"--name", cfg.Name, "--data-dir", cfg.DataDir, "--initial-cluster", strings.Join(members, ","),
		"--listen-client-urls", cfg.ClientURL, "--advertise-client-urls", cfg.ClientURL,
		"--listen-peer-urls", cfg.PeerURL, "--initial-advertise-peer-urls", cfg.PeerURL,
		"--quota-backend-bytes", fmt.Sprint(cfg.QuotaBytes),
	}
	if cfg.TokenTTL > 0 {
		args = append(args, "--auth-token-ttl", fmt.Sprint(int(cfg.TokenTTL.Seconds())))
	}
	if tls := cfg.TLS; tls != nil {
		args = append(args, "--client-cert-auth", "--trusted-ca-file", tls.CA, "--cert-file", tls.Cert, "--key-file", tls.Key)
	}
	cmd := exec.Command("etcd", args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		t.Fatalf("%v; install Debian's etcd-server", err)
	}
	return func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
	}
}
