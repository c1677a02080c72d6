#!/bin/sh
# Takes this node one step toward streaming from the active one: starts the server as a standby,
# points it there, rewinds it or copies it afresh. The health checks run it for as long as need be.
# It deletes nothing: what it replaces goes to $home/saved.
# shellcheck disable=SC2154
set -eu
here=${0%/*}
# shellcheck source=lib.sh
. "$here/lib.sh"

exec 8>>"$home/follow.lock"
flock -n 8 || exit 0

# log skips a repeat, since this script may run every second.
log() {
	[ "$*" != "$(cat "$home/follow.last" 2>/dev/null)" ] || return 0
	printf '%s\n' "$*" >"$home/follow.last"
	printf '%s %s\n' "$(date -u +%FT%TZ)" "$*"
}

die() {
	log "$*"
	exit 1
}

ask() { sql "$1" -d "$source"; }

# Only the node that holds the floating address is believed: this node's idea of the active may be stale.
confirm_active() {
	serving=$(sql "select current_setting('cluster_name') where not pg_is_in_recovery()" \
		-h "${BATON_VIPS%% *}" -U replicator 2>&1) || die "waiting for $BATON_ACTIVE to serve: $serving"
	[ "$serving" = "$BATON_ACTIVE" ] || die "waiting for $BATON_ACTIVE to serve"
}

stream_from_active() {
	wait_for "$nobody"
	configure "$home/upstream.conf" \
		"primary_conninfo = '$source application_name=$BATON_NODE target_session_attrs=primary passfile=''$home/pgpass'''"
}

# clone WHY. The old data stays in place until the copy is whole.
clone() {
	if [ -e "$data" ] && [ -e "$home/saved/data" ]; then
		die "$1, so a fresh copy is needed, but $home/saved/data holds an earlier database: move or delete that"
	fi
	log "$1: copying the database from $BATON_ACTIVE"
	flock -u 9
	rm -rf "$home/incoming"
	"$bin/pg_basebackup" -w -d "$source" -D "$home/incoming" --checkpoint=fast --no-manifest || die "pg_basebackup failed"
	lock
	confirm_active
	if [ -e "$data" ]; then
		stop_server 30
		mkdir -p "$home/saved"
		mv "$data" "$home/saved/data"
		log "the old database is kept in $home/saved/data"
	fi
	mv "$home/incoming" "$data"
	rm -f "$home/rewinding"
	stream_from_active
	start_server
	exit
}

# rewind LSN undoes what this node has beyond that point, and keeps the WAL of it.
rewind() {
	first=$(ask "select substr(pg_walfile_name('$1'), 9)")
	# pg_rewind reads both timelines from the control files, which only a checkpoint brings up to date.
	ask checkpoint
	sql checkpoint
	confirm_active
	stop_server 600
	saved=$home/saved/wal-$(date -u +%Y%m%dT%H%M%SZ)
	mkdir -p "$saved"
	# shellcheck disable=SC2012 # the names are hexadecimal
	ls "$data/pg_wal" | awk -v first="$first" -v last="$last" \
		'/^[0-9A-F]+$/ && substr($0, 9) "" >= first "" && substr($0, 9) "" <= last ""' |
		while read -r segment; do cp "$data/pg_wal/$segment" "$saved"; done
	log "rewinding to $1, where $BATON_ACTIVE took over. The WAL that is undone is kept in $saved"
	put "$home/rewinding" "$1"
	"$bin/pg_rewind" -D "$data" --source-server="$source" --no-ensure-shutdown || die "pg_rewind failed"
	rm "$home/rewinding"
	stream_from_active
	start_server
	exit
}

# Starting needs no active node: a group whose only in-sync node is down has none.
start_failure=
if ! running && [ -s "$data/PG_VERSION" ] && [ ! -e "$home/rewinding" ]; then
	lock -n || exit 0
	if ! running; then
		log "starting PostgreSQL as a standby"
		stream_from_nobody
		start_server
	fi
	flock -u 9
	sleep 0.5
	running || start_failure=$(tail -n 8 "$home/postgresql.log" | grep -E 'FATAL|PANIC' | tail -n 1)
fi

[ -n "$BATON_ACTIVE" ] && [ "$BATON_ACTIVE" != "$BATON_NODE" ] || exit 0
find_node "$BATON_ACTIVE"
source="host=$address port=$port user=replicator dbname=postgres keepalives_idle=5 keepalives_interval=2 tcp_user_timeout=10000"

# A promotion waits for the lock, so it is not held while a dead host is asked.
confirm_active
facts=$(ask "select (select system_identifier from pg_control_system()),
	(select min(substr(name, 9)) from pg_ls_waldir() where name ~ '^[0-9A-F]{24}\$'),
	pg_read_file('pg_wal/' || left(pg_walfile_name(pg_current_wal_lsn()), 8) || '.history', 0, 16777216, true)")
identity=${facts%% *} facts=${facts#* }
oldest=${facts%% *} lineage=${facts#* }
# Nothing is known of the position while the server refuses connections.
place=$(sql 'select pg_last_wal_replay_lsn() where pg_is_in_recovery()' 2>/dev/null) || place=
last=
[ -z "$place" ] || last=$(ask "select substr(pg_walfile_name('$place'::pg_lsn + 1), 9)")
lock -n || exit 0

[ -e "$data" ] || clone "this node has no database"
[ ! -e "$home/rewinding" ] || clone "a rewind did not finish"
"$bin/pg_controldata" "$data" | grep -q "^Database system identifier: *$identity\$" ||
	die "$data is not a copy of the database on $BATON_ACTIVE: stop baton and PostgreSQL here, and move it away"
case $start_failure in
*timeline*) clone "PostgreSQL cannot start on the new timeline" ;;
?*) server_died ;;
esac

if [ "$(sql 'select pg_is_in_recovery()' 2>/dev/null)" = f ]; then
	confirm_active
	log "stopping PostgreSQL: it is writable, but $BATON_ACTIVE is the active node"
	stop_server 30
	exit
fi

newest_history
if [ -n "$history" ] && grep '^# baton' "$history" | grep -qvxF -e "$lineage"; then
	clone "this node is on a timeline that $BATON_ACTIVE never saw"
fi

if [ -n "$place" ]; then
	# The newest segment tells this node's timeline. The control file lags behind a switch.
	for segment in "$data"/pg_wal/????????????????????????; do :; done
	segment=${segment##*/}
	fork=$(printf '%s\n' "$lineage" | awk -v timeline="$((0x${segment%????????????????}))" '$1 == timeline { print $2 }')
	if [ -n "$fork" ] && [ "$(sql "select '$place'::pg_lsn > '$fork'")" = t ]; then
		rewind "$fork"
	fi
	# A server that still has WAL to replay may need none of what is gone.
	if [ "$(sql "select '$last' < '$oldest' and exists (select from pg_stat_activity
		where backend_type = 'startup' and wait_event = 'RecoveryRetrieveRetryInterval')")" = t ]; then
		clone "$BATON_ACTIVE no longer has the WAL that this node needs"
	fi
fi
log "following $BATON_ACTIVE"
stream_from_active
