package etcdmember

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"sync"
	"syscall"
	"time"

	"go.etcd.io/etcd/server/v3/storage/wal"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
	"baton/internal/etcdmember/image"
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
	wal.SegmentSizeBytes = image.SegmentBytes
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
	label  identity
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
	if err := certs.CheckMember(m.Etcd, m.Node); err != nil {
		return err
	}
	if err := m.awaitAddress(ctx); err != nil {
		return err
	}
	if err := m.dropNeedlessOffer(ctx); err != nil {
		return err
	}
	for {
		if err := m.adoptRecovered(); err != nil {
			return err
		}
		err := m.runOnce(ctx, etcdLog)
		if out, ok := errors.AsType[expulsion](err); ok {
			err = m.expel(out)
		}
		if ctx.Err() != nil || err != nil && !errors.Is(err, errRecovered) {
			return err
		}
	}
}

// runOnce runs the member until ctx ends, it fails, or its data is to be exchanged.
func (m *member) runOnce(outer context.Context, etcdLog *slog.Logger) error {
	ctx, end := context.WithCancelCause(outer)
	var watchers sync.WaitGroup
	defer watchers.Wait()
	defer end(nil)
	watchers.Go(func() { end(m.dir().awaitRecovered(ctx)) })

	cfg := m.spec.server()
	cfg.Logger = etcdLog
	if err := m.prepare(ctx, &cfg); err != nil {
		return err
	}
	server, err := embedded.Start(cfg)
	if err != nil {
		return fmt.Errorf("%w; check that %s is this host's address, and that its port and the next are free", err, m.self().Address)
	}
	m.server = upkeep.Of(server)
	defer m.server.Kill()
	watchers.Go(func() { end(m.watchCluster(ctx)) })
	if server.Ready(ctx) == nil {
		m.log.Info("this node's etcd member serves", "address", m.self().Address)
		m.maintain(ctx)
	}
	switch {
	case ctx.Err() == nil:
		return m.whyStopped(ctx)
	case outer.Err() == nil:
		return context.Cause(ctx)
	case m.server.IsLeader():
		m.handOver(context.Background())
	}
	return nil
}

// prepare returns once etcd may start, with the data labelled.
func (m *member) prepare(ctx context.Context, cfg *embedded.Config) error {
	have, _ := m.dir().identity() // it matters only beside data, and verify says what is wrong
	next := m.identity()
	if m.dir().hasData() {
		if err := m.dir().verify(next); err != nil {
			return err
		}
		if m.label = have; have.Expelled {
			return expulsion{"it was left out of its cluster before"}
		}
		if err := m.awaitClearance(ctx); err != nil {
			return err
		}
		next.Peers, next.Recovery = have.Peers, have.Recovery
	} else {
		admitted, err := m.awaitAdmission(ctx, have.Expelled)
		if err != nil {
			return err
		}
		if next.Recovery = admitted.recovery; admitted.roster != nil {
			cfg.Join, cfg.Members = true, admitted.roster
		}
	}
	if m.label = next; reflect.DeepEqual(have, next) {
		return nil
	}
	return m.dir().label(next)
}
