//go:build system

package lease

import (
	"context"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/lease/embedded"
)

func TestSystemInstalledEtcd(t *testing.T) { suite(t, startInstalled) }

func TestSystemInstalledEtcdExpiredTokens(t *testing.T) {
	t.Parallel()
	testExpiredTokens(t, startInstalled)
}

// A proxy numbers watches itself, and drops the answer to a renewal whose stream is closed.
func TestSystemGRPCProxy(t *testing.T) {
	t.Parallel()
	backend, address := newCluster(t, startInstalled, 1).urls()[0], loopback()+":23790"
	proxy := exec.CommandContext(t.Context(), "etcd", "grpc-proxy", "start", "--endpoints", backend, "--listen-addr", address, "--data-dir", t.TempDir())
	must(t, proxy.Start())
	t.Cleanup(func() { _ = proxy.Wait() })
	c := newClient(t, Config{Endpoints: []string{address}})

	ctx, cancel := context.WithCancel(t.Context())
	watch(ctx, c, "/cancelled/").await(t, "", 1)
	a, b := watch(t.Context(), c, "/a/"), watch(t.Context(), c, "/b/")
	a.await(t, "", 1)
	b.await(t, "", 1)
	cancel()
	for _, key := range []string{"1", "2"} {
		create(t, c, "/a/"+key)
		create(t, c, "/b/"+key)
		a.await(t, "/a/"+key, 1)
		b.await(t, "/b/"+key, 1)
	}

	id, _, err := c.grant(within(t, patience), time.Hour)
	must(t, err)
	must(t, c.renew(within(t, patience), id))
	must(t, c.revoke(within(t, patience), id))
	wantError(t, c.renew(within(t, patience), id), ErrLeaseNotFound)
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
