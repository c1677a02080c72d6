#!/bin/sh
# Every hook and health check of baton.yaml. lib.sh states the rules that they keep.
# shellcheck disable=SC2154
set -eu
case $0 in /*) here=${0%/*} ;; *) here=$PWD/${0%/*} ;; esac
# shellcheck source=lib.sh
. "$here/lib.sh"

# follow.sh may take hours, so it runs apart from the check that noticed the need.
mend() { setsid -f "$here/follow.sh" </dev/null >>"$home/follow.log" 2>&1; }

# A standby is fit to take over whether or not it streams: its primary may just have died.
fit_active() {
	if [ "$BATON_ROLE" = active ]; then
		recovering=$(sql 'select pg_is_in_recovery()')
		[ "$recovering" = f ] || die "PostgreSQL has restarted, and is read-only until baton promotes it again"
	else
		running || mend
		need_data
		sql 'select' >/dev/null
	fi
}

fit_standby() {
	[ "$BATON_ACTIVE" != "$BATON_NODE" ] || die "this node is the primary"
	[ -n "$BATON_ACTIVE" ] || die "there is no primary to stream from"
	find_node "$BATON_ACTIVE"
	streams=$(sql "select count(*) from pg_stat_wal_receiver
		where status = 'streaming' and sender_host = '$address' and latest_end_lsn is not null" 2>/dev/null) || true
	[ "$streams" != 1 ] || return 0
	mend
	die "not streaming from $BATON_ACTIVE: see $home/follow.log and $home/postgresql.log"
}

position() {
	sql "select case when pg_is_in_recovery() then greatest(pg_last_wal_receive_lsn(), pg_last_wal_replay_lsn())
		else pg_current_wal_flush_lsn() end - '0/0'"
}

make_writable() {
	# Two nodes that are promoted in turn can pick the same timeline number. The new timeline's
	# history inherits this comment, by which follow.sh tells them apart.
	newest_history
	[ -z "$history" ] || echo "# baton: $BATON_NODE promoted in term $BATON_TERM, process $$" >>"$history"
	# pg_ctl and pg_promote look only every 100 ms. The checkpoint follows in the background.
	sql "do \$\$ begin
		if pg_is_in_recovery() then perform pg_promote(false); end if;
		while pg_is_in_recovery() loop perform pg_sleep(0.005); end loop;
	end \$\$"
	read_only_from_next_start
	stream_from_nobody
}

take_server() {
	lock -w 10 || die "follow.sh is still working on the data: see $home/follow.log"
	need_data
}

# Commits are held until sync-on or sync-off, which baton runs once it has recorded that the other
# nodes are no longer in sync. One that reached this host's own address sooner could be lost.
promote() {
	take_server
	running || start_server
	recovering=$(sql 'select pg_is_in_recovery()' 2>/dev/null) || await_server
	[ "$recovering" != f ] || { read_only_from_next_start && return; }
	[ "$(waited_for)" = " $nobody" ] || wait_for "$nobody"
	make_writable
}

# The term and its in-sync set go on, so sync.conf stays as it is.
restart() {
	take_server
	if ! timeout 3 "$bin/pg_isready" -q; then
		stop_server 10
		start_server
		await_server
	fi
	recovering=$(sql 'select pg_is_in_recovery()')
	[ "$recovering" = f ] || make_writable
}

# A fast shutdown hands the standbys all WAL, so that this node needs no rewind.
# The next health check starts the server again, as a standby.
demote() {
	[ -s "$data/PG_VERSION" ] || return 0
	stop_server 30
	read_only_from_next_start
	answer=0
	"$bin/pg_isready" -q || answer=$?
	# follow.sh may have started it again already, read-only.
	[ "$answer" != 0 ] || [ "$(sql 'select pg_is_in_recovery()')" = t ] ||
		die "a writable server still answers in $socket_dir on port $port: stop it"
	wait_for "$nobody"
}

# holds CONDITION asks the server for about three seconds. Other hooks wait meanwhile, and baton retries.
holds() {
	deadline=$(($(date +%s) + 3))
	until [ "$(sql "select $1")" = t ]; do
		[ "$(date +%s)" -le "$deadline" ] || return 1
		sleep 0.05
	done
}

# A new session that shows the setting proves that the postmaster has signalled all its children.
await_setting() {
	holds "current_setting('synchronous_standby_names') = '$wanted'" ||
		die "synchronous_standby_names does not follow $home/sync.conf: undo any ALTER SYSTEM of it, and see $home/postgresql.log"
}

# each CONDITION NAME... prints SQL: all these stream and meet the condition, in which n is the place in the list.
each() {
	condition=$1
	shift
	echo "not exists (select from unnest(string_to_array('$*', ' ')) with ordinality as wanted(name, n)
		where not exists (select from pg_stat_replication where application_name = name and state = 'streaming' and $condition))"
}

# shellcheck disable=SC2086 # lists of names
sync_on() {
	kept='' new=''
	for name in $(waited_for); do
		case " $BATON_STANDBYS " in *" $name "*) kept="$kept $name" ;; esac
	done
	for name in $BATON_STANDBYS; do
		case "$kept " in *" $name "*) ;; *) new="$new $name" ;; esac
	done
	# baton has already struck off those that left. Commits do not wait while newcomers catch up.
	wait_for $kept
	await_setting
	holds "$(each 'sync_priority = n' $kept) and $(each 'pg_current_wal_flush_lsn() - flush_lsn < 16777216' $new)" ||
		die "not all of $BATON_STANDBYS are streaming and have caught up yet"

	# Any WAL sender can release a commit, by the list that it has read. With the newcomers first,
	# every sender's priority changes, which shows that it has read this one.
	trap 'wait_for $kept' EXIT
	wait_for $new $kept
	await_setting
	if [ ! -e "$home/sync.proven" ]; then
		# Backends learn from the checkpointer whether to wait at all. It reads the setting between checkpoints.
		sql checkpoint -c checkpoint
		: >"$home/sync.proven"
	fi
	holds "$(each 'sync_priority = n' $new $kept)" || die "not all of $BATON_STANDBYS have become synchronous"
	# Whatever was acknowledged without them lies before this point.
	flushed=$(sql 'select pg_current_wal_flush_lsn()')
	holds "$(each "flush_lsn >= '$flushed'" $BATON_STANDBYS)" || die "not all of $BATON_STANDBYS have caught up to $flushed yet"
	trap - EXIT
}

sync_off() {
	wait_for
	await_setting
}

# This node is in sync, so the old primary acknowledges no commit that this node has not confirmed.
# The promotion that follows ends the confirming for good.
fence_by_replication() {
	echo "$BATON_FENCE_TARGET is not powered off: without this node, it can acknowledge no commit"
}

if [ "${1-}" = fence ]; then
	[ -n "$fence" ] || die "fence= is empty in $here/settings.sh: set it to replication or to a command"
	[ "$fence" = replication ] || exec sh -c "$fence"
	fence_by_replication
	exit
fi
become_owner "$@"
[ -w "$home" ] || die "$home is missing or not writable: run setup.sh, and run baton as root or as $owner"
case ${1-} in
fit-active) fit_active ;;
fit-standby) fit_standby ;;
position) position ;;
promote) promote ;;
restart) restart ;;
demote) demote ;;
sync-on) sync_on ;;
sync-off) sync_off ;;
*) die "usage: hook.sh fit-active|fit-standby|position|promote|restart|demote|sync-on|sync-off|fence" ;;
esac
