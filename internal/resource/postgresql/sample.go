package postgresql

import (
	"context"
	"errors"
	"time"

	"baton/internal/resource/postgresql/rules"
)

// sample is what the running server says of itself at one moment.
type sample struct {
	Recovering bool `json:"recovering"`
	// Flushed is the end of its WAL, as far as it knows. On a standby, Replayed is how much of that it has applied.
	Flushed  rules.LSN `json:"flushed"`
	Replayed rules.LSN `json:"replayed"`
	// Loaded changes when it reads its settings.
	Loaded            string `json:"loaded"`
	Names             string `json:"names"`
	SynchronousCommit string `json:"synchronous_commit"`
	Upstream          string `json:"upstream"`

	Senders rules.Senders `json:"senders"`
	// Writing: a process is writing the WAL, or waits to.
	Writing bool `json:"writing"`
	// Waiter is rules.Commits'.
	Waiter string `json:"waiter"`

	// Startup is the process that replays.
	Startup struct {
		PID    int  `json:"pid"`
		Paused bool `json:"paused"`
		// Starved: it waits for more WAL. Blocked: it waits for a query.
		Starved bool `json:"starved"`
		Blocked bool `json:"blocked"`
	} `json:"startup"`
	Receiver struct {
		// Streaming: it has lately heard from Host.
		Streaming bool   `json:"streaming"`
		Host      string `json:"host"`
		Timeline  uint32 `json:"timeline"`
		// Stopping: it has been told to end.
		Stopping bool `json:"stopping"`
		// End is that of the primary's WAL, as last heard.
		End rules.LSN `json:"end"`
	} `json:"receiver"`

	at time.Time
}

// sampleQuery is one statement, whose branches are safe if a promotion ends while it runs.
const sampleQuery = `(select case when pg_is_in_recovery() then jsonb_build_object(
	'recovering', true, 'replayed', pg_last_wal_replay_lsn(), 'flushed', greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn()),
	'startup', (select jsonb_build_object('pid', pid, 'paused', wait_event = 'RecoveryPause',
		'starved', wait_event in ('RecoveryRetrieveRetryInterval', 'RecoveryWalStream'),
		'blocked', wait_event like 'RecoveryConflict%' or wait_event_type in ('Lock', 'BufferPin'))
		from pg_stat_get_activity(null) where backend_type = 'startup'),
	'receiver', (select jsonb_build_object('host', sender_host, 'timeline', received_tli, 'end', latest_end_lsn, 'stopping', status = 'stopping',
		'streaming', status = 'streaming' and latest_end_lsn is not null and (current_setting('wal_receiver_timeout') = '0'
			or last_msg_receipt_time > now() - current_setting('wal_receiver_timeout')::interval)) from pg_stat_wal_receiver)
) else (select jsonb_build_object(
	'writing', bool_or(lower(wait_event) in ('walwrite', 'walsync', 'walinitsync', 'walinitwrite')),
	'waiter', (array_agg(` + waiter + ` order by query_start, pid) filter (where ` + isWaiter + `))[1]) from pg_stat_get_activity(null)
) || jsonb_build_object(
	'flushed', pg_current_wal_flush_lsn(),
	'senders', (select jsonb_agg(jsonb_build_object('name', application_name, 'streaming', state = 'streaming', 'flushed', flush_lsn,
		'replayed', replay_lsn, 'priority', sync_priority, 'state', sync_state)) from pg_stat_replication)
) end || jsonb_build_object('loaded', pg_conf_load_time(), 'names', current_setting('synchronous_standby_names'),
	'synchronous_commit', current_setting('synchronous_commit'), 'upstream', current_setting('primary_conninfo')))`

func (c *session) look(ctx context.Context) (sample, error) {
	if !c.prepared {
		if err := c.do(ctx, "prepare look as select "+sampleQuery); err != nil {
			return sample{}, err
		}
		c.prepared = true
	}
	now, err := decode[sample](c.run(ctx, "execute look"))
	if err == nil && !rules.WaitsForFlush(now.SynchronousCommit) {
		// The superuser's own default says nothing of the server's.
		var own bool
		if own, err = ask1[bool](ctx, c, "(select source in ('user', 'database', 'database user') from pg_settings where name = 'synchronous_commit')"); own {
			now.SynchronousCommit, err = ask1[string](ctx, c, `coalesce((select case when lower(setting) in ('true', 'yes', '1') then 'on' else lower(setting) end
				from pg_file_settings where name = 'synchronous_commit' order by seqno desc limit 1), 'on')`)
		}
	}
	now.at = time.Now()
	return now, err
}

// lookOnce is for a caller that has no session.
func (s *server) lookOnce(ctx context.Context) (sample, error) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	c, err := s.open(ctx)
	if err != nil {
		return sample{}, err
	}
	defer c.close()
	return c.look(ctx)
}

// watch looks until holds accepts what it sees, and returns the last look.
func (c *session) watch(ctx context.Context, limit time.Duration, holds func(sample) bool) (now sample, ok bool, err error) {
	ok = await(ctx, limit, func() bool {
		now, err = c.look(ctx)
		return err != nil || holds(now)
	})
	return now, ok && err == nil, errors.Join(err, ctx.Err())
}

// facts are what changes only when the server starts or reads its settings.
type facts struct {
	Version int          `json:"version"`
	Limits  rules.Limits `json:"limits"`
	// Wanted are the limits as the files have them.
	Wanted map[string]string `json:"wanted"`
	// Pending are the settings that wait for a restart.
	Pending []string `json:"pending"`
	// Unsafe are the settings that are off, though the driver's promises need them on.
	Unsafe []string `json:"unsafe"`
	// Broken is the first fault in the files that keeps the server from reading them.
	Broken string `json:"broken"`
	// BrokenAccess is the same for pg_hba.conf.
	BrokenAccess string `json:"broken_access"`
	Listen       string `json:"listen"`
	ConfigFile   string `json:"config_file"`
	Name         string `json:"name"`
}

// factsQuery reads each view once, since that builds every setting, or parses every file.
const factsQuery = `(with files as materialized (select * from pg_file_settings),
	settings as materialized (select name, setting, boot_val, pending_restart, name in
		('max_connections', 'max_locks_per_transaction', 'max_prepared_transactions', 'max_wal_senders', 'max_worker_processes') as is_limit from pg_settings)
	select jsonb_build_object('version', current_setting('server_version_num')::int / 10000,
	'listen', current_setting('listen_addresses'),
	'broken_access', (select format('line %s: %s', line_number, error) from pg_hba_file_rules where error is not null limit 1),
	'config_file', current_setting('config_file'), 'name', current_setting('cluster_name'),
	'limits', (select jsonb_object_agg(name, setting::int) from settings where is_limit),
	'wanted', (select jsonb_object_agg(name, coalesce((select setting from files where lower(name) = s.name order by seqno desc limit 1), boot_val))
		from settings s where is_limit),
	'pending', (select jsonb_agg(name order by name) from settings where pending_restart),
	'unsafe', (select jsonb_agg(name order by name) from settings where name in ('fsync', 'full_page_writes') and setting = 'off'),
	'broken', (select concat(sourcefile || ', line ' || sourceline || ': ', error) from files
		where error is not null and error not like '%without restarting%' and error <> 'setting could not be applied' limit 1)))`
