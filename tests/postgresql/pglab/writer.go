package pglab

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"baton/internal/sim/lab"
	"baton/internal/sys/clock"
)

// Schema creates the table that a Writer needs, in the database postgres.
const Schema = "create table commits (id bigint primary key)"

const (
	// A dead host answers nothing, so a connection attempt is short, and a new one soon follows.
	dialTimeout = 100 * time.Millisecond
	// patience is how long a statement may take before another connection is tried beside it.
	patience = 250 * time.Millisecond
	// abandonAfter is long, so that a deposed primary has every chance to acknowledge.
	abandonAfter = 30 * time.Second
	maxInFlight  = 8
	retryPause   = 20 * time.Millisecond
)

// Login is a database user.
type Login struct{ User, Password string }

// Commit is a row whose commit was acknowledged.
type Commit struct {
	ID          int64
	Server      string // its cluster_name
	Timeline    int64
	Sent, Acked time.Time
}

// lastID is shared, so that several writers can use one table.
var lastID atomic.Int64

// Writer commits numbered rows to one address, and notes those that are acknowledged.
type Writer struct {
	from  *lab.Host
	addr  netip.Addr
	login Login
	stop  context.CancelFunc
	done  sync.WaitGroup

	mu      sync.Mutex
	commits []Commit
	failure error // the latest
}

// StartWriter commits to port 5432 of any PostgreSQL that has Schema, pausing between rows.
func StartWriter(from *lab.Host, addr netip.Addr, login Login, pause time.Duration) *Writer {
	ctx, stop := context.WithCancel(context.Background())
	w := &Writer{from: from, addr: addr, login: login, stop: stop}
	w.done.Go(func() { w.run(ctx, pause) })
	return w
}

// Stop ends the writing. The findings stay.
func (w *Writer) Stop() {
	w.stop()
	w.done.Wait()
}

// Commits returns what has been acknowledged, in that order.
func (w *Writer) Commits() []Commit {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.commits)
}

// Next waits for the first acknowledged commit that was sent after the given time.
// Its Acked, less the time of a fault, is the write outage.
func (w *Writer) Next(ctx context.Context, after time.Time) (Commit, error) {
	for seen := 0; ; {
		w.mu.Lock()
		fresh, failure := w.commits[seen:], w.failure
		w.mu.Unlock()
		if i := slices.IndexFunc(fresh, func(c Commit) bool { return c.Sent.After(after) }); i >= 0 {
			return fresh[i], nil
		}
		if seen += len(fresh); !clock.Sleep(ctx, retryPause) {
			return Commit{}, fmt.Errorf("no commit through %s: %w (last failure: %w)", w.addr, ctx.Err(), failure)
		}
	}
}

func (w *Writer) run(ctx context.Context, pause time.Duration) {
	slots := make(chan struct{}, maxInFlight)
	var conn *pgconn.PgConn
	for ctx.Err() == nil {
		if conn == nil {
			var err error
			if conn, err = w.connect(ctx); err != nil {
				w.note(Commit{}, err)
				clock.Sleep(ctx, max(pause, retryPause))
				continue
			}
		}
		if len(slots) == maxInFlight {
			clock.Sleep(ctx, retryPause)
			continue
		}
		slots <- struct{}{}
		used, back, gaveUp := conn, make(chan struct{}), make(chan struct{})
		failed := make(chan struct{})
		w.done.Go(func() {
			defer func() { <-slots }()
			if w.insert(ctx, used) {
				select {
				case back <- struct{}{}:
					return
				case <-gaveUp:
				}
			}
			_ = used.Conn().Close() // it is of no more use either way
			close(failed)
		})
		// Each statement that hangs doubles the patience, so that a stall does not use up the slots.
		select {
		case <-back:
			clock.Sleep(ctx, pause)
		case <-failed:
			conn = nil
			clock.Sleep(ctx, max(pause, retryPause))
		case <-time.After(patience << max(0, len(slots)-4)):
			conn = nil
			close(gaveUp)
		}
	}
	if conn != nil {
		_ = conn.Conn().Close() // as above
	}
}

func (w *Writer) connect(ctx context.Context) (*pgconn.PgConn, error) {
	config, err := pgconn.ParseConfig(fmt.Sprintf("host=%s port=5432 dbname=postgres sslmode=disable", w.addr))
	if err != nil {
		return nil, err
	}
	config.User, config.Password = w.login.User, w.login.Password
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithTimeout(ctx, dialTimeout)
		defer cancel()
		return w.from.Dial(ctx, network, address)
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	return pgconn.ConnectConfig(ctx, config)
}

// insert reports whether the connection is still usable. It never cancels a
// statement that it waits for: PostgreSQL would then report a commit that no standby has.
func (w *Writer) insert(ctx context.Context, conn *pgconn.PgConn) bool {
	ctx, cancel := context.WithTimeout(ctx, abandonAfter)
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = conn.Conn().Close() })()
	commit := Commit{ID: lastID.Add(1), Sent: time.Now()}
	results, err := conn.Exec(context.Background(), fmt.Sprintf("insert into commits values (%d) returning "+
		"current_setting('cluster_name'), left(pg_walfile_name(pg_current_wal_lsn()), 8)", commit.ID)).ReadAll()
	if err == nil {
		row := results[0].Rows[0]
		commit.Server, commit.Acked = string(row[0]), time.Now()
		commit.Timeline, err = strconv.ParseInt(string(row[1]), 16, 64)
	}
	w.note(commit, err)
	return !conn.IsClosed()
}

func (w *Writer) note(commit Commit, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err != nil {
		w.failure = err
		return
	}
	w.commits = append(w.commits, commit)
}
