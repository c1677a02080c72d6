package etcdmember

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"

	"go.etcd.io/etcd/server/v3/storage/wal"

	"baton/internal/config"
	"baton/internal/etcdmember/upkeep"
	"baton/internal/sys/hostlock"
	"baton/internal/sys/logging"
	"baton/lease/embedded"
)

func init() {
	if os.Getenv(marker) == "" {
		return
	}
	// A signal to the whole unit is for the supervisor, which needs etcd to write its release.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGPIPE)
	signal.Ignore(syscall.SIGTTOU)
	_ = os.WriteFile("/proc/self/comm", []byte(ProcessName), 0)
	wal.SegmentSizeBytes = 8 << 20 // etcd reserves two and keeps five; its own 64 MB suit a busier cluster
	if err := serve(bufio.NewReader(os.Stdin)); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
	os.Exit(0)
}

// member is the child's state.
type member struct {
	spec
	log    *slog.Logger
	server *upkeep.Server
}

func serve(orders *bufio.Reader) error {
	m := &member{}
	line, err := orders.ReadBytes('\n')
	if err == nil {
		err = json.Unmarshal(line, &m.spec)
	}
	if err != nil {
		return fmt.Errorf("%s is for baton's own use: %w", marker, err)
	}
	direct := slog.New(logging.NewHandler(os.Stderr, m.Log.Format == config.LogJSON, m.Log.Level)).With("process", "etcd", "node", m.Node)
	log, flush := logging.Detach(direct.Handler())
	defer flush()
	m.log = log

	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	go func() {
		if _, err := orders.ReadByte(); err != nil {
			m.outlastGuard()
		}
		stop()
		time.Sleep(stopTimeout) // there may be nobody left to kill a member that hangs
		os.Exit(1)
	}()
	return m.run(ctx, direct)
}

// outlastGuard returns once a dead supervisor's guard has had its last word. The
// host lock is free then, unless the next instance has it, whose member says so.
func (m *member) outlastGuard() {
	for end := time.Now().Add(m.GuardTime); time.Now().Before(end); time.Sleep(50 * time.Millisecond) {
		if lock, err := hostlock.TryAcquire(m.RunDir, m.Service, m.Node); err == nil {
			lock.Close()
			return
		}
		if m.dir().isWanted() {
			return
		}
	}
}

// run gives etcd a log that is not queued, so that its last words precede its exit.
func (m *member) run(ctx context.Context, etcdLog *slog.Logger) error {
	lock, err := m.dir().claim(ctx)
	if err != nil {
		return err
	}
	defer lock.Close()
	cfg := m.spec.server()
	cfg.Logger = etcdLog
	if err := m.checkCertificate(); err != nil {
		return err
	}
	if err := m.awaitAddress(ctx); err != nil {
		return err
	}
	if m.dir().hasData() {
		err = m.dir().verify(m.identity())
	} else if cfg.Join, err = m.awaitAdmission(ctx); err == nil {
		err = m.dir().label(m.identity())
	}
	if err != nil {
		return err
	}
	server, err := embedded.Start(cfg)
	if err != nil {
		return fmt.Errorf("%w; check that %s is this host's address, and that its port and the next are free", err, m.self().Address)
	}
	m.server = upkeep.Of(server)
	defer m.server.Kill()
	if server.Ready(ctx) == nil {
		m.log.Info("this node's etcd member serves", "address", m.self().Address)
		m.maintain(ctx)
	}
	if ctx.Err() == nil {
		return fmt.Errorf("etcd has stopped it, as it does once a member has been replaced; if `baton etcd members` shows %s as waiting, move %s away, and it joins afresh", m.Node, m.dir())
	}
	if m.server.IsLeader() {
		m.handOver(context.Background())
	}
	return nil
}
