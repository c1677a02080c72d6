package postgresql

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"baton/internal/resource/postgresql/rules"
)

// session is a connection to a server. It uses the simple protocol, which a replication connection takes too.
type session struct {
	conn *pgconn.PgConn
	// prepared: it has sampleQuery, which takes longer to plan than to run.
	prepared bool
}

func (c *session) close() {
	if c != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
		defer cancel()
		_ = c.conn.Close(ctx) // the socket is closed either way
	}
}

// run returns the first row of the last statement that has any.
func (c *session) run(ctx context.Context, sql string) (row [][]byte, err error) {
	results, err := c.conn.Exec(ctx, sql).ReadAll()
	for _, r := range results {
		if len(r.Rows) > 0 {
			row = r.Rows[0]
		}
	}
	return row, err
}

func (c *session) do(ctx context.Context, sql string) error {
	_, err := c.run(ctx, sql)
	return err
}

// ask1 returns the value of an expression, by way of JSON. Null is the zero value.
func ask1[T any](ctx context.Context, c *session, expression string) (T, error) {
	return decode[T](c.run(ctx, "select to_json("+expression+")"))
}

func decode[T any](row [][]byte, err error) (value T, _ error) {
	if err != nil || len(row) == 0 || row[0] == nil {
		return value, err
	}
	err = json.Unmarshal(row[0], &value)
	return value, err
}

// literal makes text one value in SQL, whatever standard_conforming_strings is.
func literal(text string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(text) + "'"
}

// identity is the answer to IDENTIFY_SYSTEM. On a standby, it is the timeline that is being replayed.
type identity struct {
	system   uint64
	timeline uint32
	flushed  rules.LSN
}

func (c *session) identify(ctx context.Context) (identity, error) {
	row, err := c.run(ctx, "IDENTIFY_SYSTEM")
	if err != nil || len(row) < 3 {
		return identity{}, fmt.Errorf("the server does not identify itself: %w", err)
	}
	system, err1 := strconv.ParseUint(string(row[0]), 10, 64)
	timeline, err2 := strconv.ParseUint(string(row[1]), 10, 32)
	flushed, err3 := rules.ParseLSN(string(row[2]))
	return identity{system, uint32(timeline), flushed}, errors.Join(err1, err2, err3)
}

// connect takes nothing from the environment, and nothing from the defaults of the user or the database that could divert a query.
func connect(ctx context.Context, user, password string, replication bool, security string, dial func(context.Context) (net.Conn, error)) (*session, error) {
	cfg, err := pgconn.ParseConfig("host=localhost port=5432 dbname=postgres user=baton password=none target_session_attrs=any " +
		"sslrootcert='' sslcert='' sslkey='' sslsni=0 " + security)
	if err != nil {
		return nil, err
	}
	cfg.User, cfg.Password = user, password
	cfg.RuntimeParams = map[string]string{
		"application_name": "baton", "search_path": "pg_catalog", "statement_timeout": "0", "lock_timeout": "0", "jit": "off",
		"default_transaction_read_only": "off", "default_transaction_isolation": "read committed",
	}
	if replication {
		cfg.RuntimeParams["replication"] = "database"
	}
	cfg.LookupFunc = func(context.Context, string) ([]string, error) { return []string{"127.0.0.1"}, nil }
	cfg.DialFunc = func(ctx context.Context, _, _ string) (net.Conn, error) { return dial(ctx) }
	conn, err := pgconn.ConnectConfig(ctx, cfg)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return nil, refusal
	} else if failure, ok := errors.AsType[*net.OpError](err); ok {
		return nil, failure
	} else if err != nil {
		return nil, fmt.Errorf("PostgreSQL does not answer: %w", errors.Unwrap(err))
	}
	return &session{conn: conn}, nil
}

func hasCode(err error, prefix string) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && strings.HasPrefix(refusal.Code, prefix)
}

// isStarting reports whether the server refused because it is starting, recovering or stopping.
func isStarting(err error) bool { return hasCode(err, "57P03") }
func isFull(err error) bool     { return hasCode(err, "53300") }
func isLockout(err error) bool  { return hasCode(err, "28") }

func (s *server) socket() string { return filepath.Join(s.SocketDir, ".s.PGSQL."+strconv.Itoa(s.Port)) }

func (s *server) openSocket(ctx context.Context) (conn net.Conn, err error) {
	user, err := s.owner()
	if err != nil {
		return nil, err
	}
	err = user.AsPeer(func() (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", s.socket())
		return err
	})
	return conn, err
}

func (s *server) dialAs(ctx context.Context, replication bool) (*session, error) {
	user, err := s.owner()
	if err != nil {
		return nil, err
	}
	return connect(ctx, user.Name, "", replication, "sslmode=disable", s.openSocket)
}

// dial connects to whatever has the socket. If clients have taken every connection, it uses one of those for replication.
func (s *server) dial(ctx context.Context) (*session, error) {
	c, err := s.dialAs(ctx, false)
	if isFull(err) {
		return s.dialAs(ctx, true)
	}
	return c, err
}

// open connects to the server, and makes sure that it is the right one.
func (s *server) open(ctx context.Context) (*session, error) {
	c, err := s.dial(ctx)
	if err != nil {
		return nil, err
	}
	if len(s.among([]int{int(c.conn.PID())})) == 0 {
		c.close()
		return nil, fmt.Errorf("the server in %s on port %d does not run in %s; stop it, and keep it from starting", s.SocketDir, s.Port, s.DataDir)
	}
	if err := c.do(ctx, quietSession(c.conn.ParameterStatus("server_version"))); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

// quietSession keeps the driver's session out of the log, and from the timeouts that later releases have.
// It goes by the version, since a look in pg_settings would slow every promotion.
func quietSession(serverVersion string) string {
	sql, major := "set log_statement = none; set log_min_duration_statement = -1; set log_duration = off", 0
	_, _ = fmt.Sscanf(serverVersion, "%d", &major) // 0 sets only what every release has
	if major >= 14 {
		sql += "; set idle_session_timeout = 0"
	}
	if major >= 17 {
		sql += "; set transaction_timeout = 0"
	}
	return sql
}

func (s *server) identify(ctx context.Context) (identity, error) {
	c, err := s.dialAs(ctx, true)
	if err != nil {
		return identity{}, err
	}
	defer c.close()
	return c.identify(ctx)
}

// knock makes sure that the postmaster still takes connections, which an open one does not show. It logs nothing, and takes no slot.
func (s *server) knock(ctx context.Context) error {
	const askForTLS = "\x00\x00\x00\x08\x04\xd2\x16\x2f"
	conn, err := s.openSocket(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	if _, err = io.WriteString(conn, askForTLS); err == nil {
		_, err = conn.Read(make([]byte, 1))
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errors.New("PostgreSQL takes no new connection")
	}
	return nil // to hang up is to answer
}

// dialPeer connects to another node's server as a standby does. The address comes from etcd,
// so the server must show by SCRAM that it knows the password, and is never told it.
func dialPeer(ctx context.Context, address netip.AddrPort, password string, replication bool) (*session, error) {
	return connect(ctx, rules.Role, password, replication, "sslmode=prefer require_auth=scram-sha-256", func(ctx context.Context) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "tcp", address.String())
	})
}
