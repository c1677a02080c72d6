package web

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/core"
	"baton/internal/guard"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/internal/sys/bounded"
	"baton/internal/sys/listen"
)

const (
	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second // also for a connection that is idle
	writeTimeout   = 10 * time.Second
)

// Service is one supervised service. Its methods may be called from any goroutine.
type Service interface {
	Config() config.Config
	Local() core.Local
	// Database is zero without the PostgreSQL driver.
	Database() record.Database
	// Responds waits until the service's loop has got through its queue, or ctx ends.
	Responds(ctx context.Context) bool
	// Steer makes an operator's request, and waits for its outcome.
	Steer(ctx context.Context, change Change) (control.Result, error)
	// History reads finished terms from etcd, in any order.
	History(ctx context.Context) ([]record.Term, error)
	// Etcd says how etcd's members are, or nil. It may wait a second for a silent one.
	Etcd(ctx context.Context) *status.Etcd
	// GuardCounts reads from run_dir what the guard has done unasked.
	GuardCounts(ctx context.Context) (guard.Counts, error)
	// ReadPool reads the service's pool from etcd, but for the records that are known.
	ReadPool(ctx context.Context, known map[string]*record.Snapshot) (pool.Pool, error)
}

// Server answers HTTP for all the services of a process.
type Server struct {
	serving  sync.Once
	log      *slog.Logger
	listener *listener
	http     *http.Server
	registry *prometheus.Registry
	counters *counters

	ctx          context.Context // ends at Close
	cancel       context.CancelFunc
	workers      sync.WaitGroup
	historyReads chan struct{} // a place for each read under way
	readings     poolReadings

	certificates             sync.Map // a *certificate for each config.KeyPair
	attempts                 attempts
	changes                  atomic.Int32 // under way
	wrongTokens, tokenFaults rate.Sometimes

	mu       sync.Mutex
	services map[string]*entry
}

// Listen takes the port. Connections wait until Serve.
func Listen(address string, log *slog.Logger) (*Server, error) {
	port, err := listen.Early().Listen(context.Background(), "tcp", address)
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("http.listen: %s is already in use; find its user with `ss -ltnp`, or choose another port", address)
	case errors.Is(err, syscall.EACCES):
		return nil, fmt.Errorf("http.listen: this user may not listen on %s; choose a port above 1023, or grant CAP_NET_BIND_SERVICE", address)
	case err != nil:
		return nil, fmt.Errorf("http.listen: %w; give one of this host's own addresses, or :PORT", err)
	}
	s := &Server{
		log: log, listener: &listener{Listener: port, limit: connectionLimit(), open: map[*conn]struct{}{}},
		wrongTokens: rate.Sometimes{Interval: time.Minute}, tokenFaults: rate.Sometimes{Interval: time.Minute},
		registry: prometheus.NewRegistry(), counters: newCounters(),
		historyReads: make(chan struct{}, maxHistoryReads), services: map[string]*entry{},
		readings: poolReadings{pools: map[string]pool.Pool{}, reading: map[string]bool{}},
	}
	s.listener.tls = s.tlsConfig()
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.registry.MustRegister(gauges{s}, guardCounters{s}, s.counters.transitions, s.counters.runs, s.counters.failures, s.counters.checks, s.counters.durations)
	s.http = &http.Server{
		Handler: s.routes(), MaxHeaderBytes: maxHeaderBytes, ReadTimeout: readTimeout, WriteTimeout: writeTimeout,
		ConnContext: withConn, ConnState: s.listener.follow,
		// haproxy's check may be `OPTIONS *`, and must not get a 200 that says nothing of the role.
		DisableGeneralOptionsHandler: true,
		ErrorLog:                     slog.NewLogLogger(log.Handler(), slog.LevelWarn),
	}
	return s, nil
}

// Serve starts to answer, unless it has already, and returns.
func (s *Server) Serve() {
	s.serving.Do(func() {
		s.spawn(func() {
			if err := s.http.Serve(s.listener); s.ctx.Err() == nil {
				s.log.Error("the HTTP routes have stopped; restart baton to get them back", "err", err)
			}
		})
	})
}

// Add shows a service, until Remove.
func (s *Server) Add(name string, service Service) {
	if files := service.Config().HTTP.TLS; files.IsSet() {
		s.spawn(func() { s.certificateIn(files) }) // the first client may come while they are being replaced
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.services[name] = &entry{name: name, Service: service}
}

// Remove forgets a service and its counters.
func (s *Server) Remove(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.services, name)
	s.counters.forget(name)
}

// Close drops every connection, and waits until the server's own calls to services have ended.
func (s *Server) Close() {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	s.listener.Close()
	s.http.Close()
	s.workers.Wait()
}

// spawn runs f in the background, unless the server is closing.
func (s *Server) spawn(f func()) (started bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.workers.Go(f)
	return true
}

// all returns the services, by name.
func (s *Server) all() []*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.services), func(a, b *entry) int { return cmp.Compare(a.name, b.name) })
}

// entry is a service, and what the server remembers of it.
type entry struct {
	Service
	name      string
	tokenDisk bounded.Lane

	mu      sync.Mutex
	probe   chan struct{} // closed when the loop answers; nil unless it has been asked
	history history
}

// ask returns a channel that closes once the service's loop has made progress.
// Requests share one question, or they would pile up in a stalled loop's queue.
func (s *Server) ask(e *entry) <-chan struct{} {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.probe == nil {
		e.probe = make(chan struct{})
		s.spawn(func() {
			if e.Responds(s.ctx) {
				e.mu.Lock()
				defer e.mu.Unlock()
				close(e.probe)
				e.probe = nil
			}
		})
	}
	return e.probe
}

// patience is how long a loop may take to answer before it counts as stalled.
const patience = 2 * time.Second

// stalled names the services whose loops do not answer.
func (s *Server) stalled(ctx context.Context, services ...*entry) (names []string) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	answers := make([]<-chan struct{}, len(services))
	for i, e := range services {
		answers[i] = s.ask(e)
	}
	for i, answer := range answers {
		select {
		case <-answer:
		case <-ctx.Done():
		}
		select {
		case <-answer:
		default:
			names = append(names, services[i].name)
		}
	}
	return names
}
