package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"sync"
	"syscall"
	"time"

	"baton/internal/etcdmember/upkeep"
	"baton/internal/sys/clock"
	"baton/lease/embedded"
)

// etcdEnv carries an embedded member's settings to its process.
const etcdEnv = "LAB_ETCD_MEMBER"

// EtcdMember is one etcd process. Network faults are dealt to its Host.
type EtcdMember struct {
	Host     *Host
	Endpoint string // HOST:PORT, for clients
	DataDir  string
	LogFile  string

	cluster *Etcd
	peerURL string

	mu      sync.Mutex
	process *Process
}

// Start starts the member if it is not running. It does not wait: see Ready.
func (m *EtcdMember) Start() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process != nil && m.process.Running() {
		return nil
	}
	cmd, err := m.command()
	if err != nil {
		return err
	}
	log, err := os.OpenFile(m.LogFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	m.process, err = m.Host.Start(cmd)
	return err
}

func (m *EtcdMember) command() (*exec.Cmd, error) {
	opts := m.cluster.opts
	cfg := embedded.Config{
		Name: m.Host.Name, DataDir: m.DataDir, ClientURL: "http://" + m.Endpoint, PeerURL: m.peerURL,
		Members: map[string]string{}, NoSync: !opts.Fsync, QuotaBytes: opts.QuotaBytes,
	}
	var peers []string
	for _, peer := range m.cluster.Members {
		cfg.Members[peer.Host.Name] = peer.peerURL
		peers = append(peers, peer.Host.Name+"="+peer.peerURL)
	}
	if opts.Binary != "" {
		cmd := exec.Command(opts.Binary, append([]string{
			"--name", cfg.Name, "--data-dir", cfg.DataDir, "--initial-cluster", strings.Join(peers, ","),
			"--listen-client-urls", cfg.ClientURL, "--advertise-client-urls", cfg.ClientURL,
			"--listen-peer-urls", cfg.PeerURL, "--initial-advertise-peer-urls", cfg.PeerURL,
			fmt.Sprint("--quota-backend-bytes=", cfg.QuotaBytes), fmt.Sprint("--unsafe-no-fsync=", cfg.NoSync),
		}, opts.Args...)...)
		cmd.Env = []string{} // no ETCD_* settings and no proxy
		return cmd, nil
	}
	return EmbeddedEtcdCommand(cfg, opts.Args...)
}

// EmbeddedEtcdCommand returns a command that runs a member in a copy of this program: see ServeEtcdIfAsked.
// A member inside a program that forks cannot be restarted reliably, since a child
// between fork and exec has a copy of its sockets and its file locks.
func EmbeddedEtcdCommand(cfg embedded.Config, args ...string) (*exec.Cmd, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	settings, err := json.Marshal(cfg)
	cmd := exec.Command(self, args...)
	cmd.Env = []string{etcdEnv + "=" + string(settings)}
	return cmd, err
}

// Ready waits until the member answers a linearizable read.
func (m *EtcdMember) Ready(ctx context.Context) error {
	for {
		_, err := m.ask(ctx)
		if err == nil {
			return nil
		}
		if !m.Running() || !clock.Sleep(ctx, retryEvery) {
			log, _ := os.ReadFile(m.LogFile)
			return fmt.Errorf("%s does not serve: %w; the end of its log: %s", m.Host.Name, err, log[max(len(log)-2000, 0):])
		}
	}
}

// ask reads through the member, and reports whether it is the leader.
func (m *EtcdMember) ask(ctx context.Context) (leads bool, err error) {
	if !m.Running() {
		return false, fmt.Errorf("%s is not running", m.Host.Name)
	}
	client, err := EtcdClient(m.Host, m.Endpoint)
	if err != nil {
		return false, err
	}
	defer client.Close()
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	if _, err := client.Get(ctx, "ready"); err != nil {
		return false, err
	}
	status, err := client.Status(ctx, m.Endpoint)
	return err == nil && status.Leader == status.Header.MemberId, err
}

// Running reports whether the member's process is alive.
func (m *EtcdMember) Running() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.process != nil && m.process.Running()
}

// Stop ends the member cleanly: a leader hands over first.
func (m *EtcdMember) Stop() error { return m.end(syscall.SIGTERM) }

// Kill ends the member at once. Its host stays up, and refuses connections.
func (m *EtcdMember) Kill() error { return m.end(syscall.SIGKILL) }

// Wipe kills the member and deletes its data. Etcd does not take a wiped member back into a cluster that lives on.
func (m *EtcdMember) Wipe() error {
	if err := m.Kill(); err != nil {
		return err
	}
	return os.RemoveAll(m.DataDir)
}

func (m *EtcdMember) end(sig syscall.Signal) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.process == nil {
		return nil
	}
	if err := m.process.Signal(sig); err != nil {
		return err
	}
	select {
	case <-m.process.Done():
		return nil
	case <-time.After(patience):
		return fmt.Errorf("%s is still running %s after signal %d", m.Host.Name, patience, sig)
	}
}

// ServeEtcdIfAsked returns at once, unless this process was started as an
// embedded etcd member: then it serves until SIGTERM, and exits.
func ServeEtcdIfAsked() {
	settings := os.Getenv(etcdEnv)
	if settings == "" {
		return
	}
	if err := serveEtcd(settings); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

func serveEtcd(settings string) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	var cfg embedded.Config
	if err := json.Unmarshal([]byte(settings), &cfg); err != nil {
		return fmt.Errorf("read %s: %w", etcdEnv, err)
	}
	server, err := embedded.Start(cfg)
	if err != nil {
		return err
	}
	defer server.Close()
	select {
	case <-ctx.Done():
	case <-upkeep.Of(server).Done():
	}
	return nil
}
