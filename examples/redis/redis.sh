#!/bin/sh
# baton's hooks and health checks for Redis. See README.md.
# The checks run every second, also on a busy host, so they start no program but redis-cli.
set -euf

port=${REDIS_PORT:-6379}
password_file=${REDIS_PASSWORD_FILE:-${0%/*}/password}
IFS=$(printf ' \t\n\r')
cr=${IFS#???}

die() { echo "$*" >&2; exit 1; }

# redis-cli takes the password from its environment, which other users cannot read.
[ -r "$password_file" ] || die "cannot read $password_file: put Redis's password in it, for baton's user"
IFS= read -r password <"$password_file" || true # the last newline is optional
export REDISCLI_AUTH="${password%"$cr"}" LC_ALL=C

cli() { redis-cli -e -h 127.0.0.1 -p "$port" "$@"; }

# look takes one snapshot of INFO, so that a verdict never mixes two moments. On failure $info holds the cause.
look() {
	role='' link=down link_down=-1 silence=-1 offset='' loading='' aof='' keys=no online=0
	info=$(cli info replication persistence keyspace 2>&1) || return 1
	for line in $info; do
		value=${line#*:}
		case $line in
		role:*) role=$value ;;
		master_link_status:*) link=$value ;;
		master_link_down_since_seconds:*) link_down=$value ;; # -1 if it has never been up
		master_last_io_seconds_ago:*) silence=$value ;;
		slave_repl_offset:* | master_repl_offset:*) offset=${offset:-$value} ;; # a replica lists its own first
		loading:*) loading=$value ;;
		aof_enabled:*) aof=$value ;;
		db*:keys=*) keys=yes ;;
		slave*,state=online,*) online=$((online + 1)) ;;
		esac
	done
	[ -n "$role" ]
}
must_look() { look || die "Redis on port $port gives no INFO: $info"; }

# Replicas copy the master whatever it holds, so a Redis that has lost its data must never be promoted.
require_data() {
	[ "$loading" = 0 ] || die "Redis is loading its data"
	[ "$role" = master ] || [ "$link" = up ] || [ "$link_down" != -1 ] || [ "$aof $keys" = "1 yes" ] ||
		die "Redis has no data from a master or from its append-only file. For a new group, run '$0 init' on one host"
}

case ${1-} in
can-serve)
	must_look
	require_data
	[ "${BATON_ROLE-}" != active ] || [ "$role" = master ] || die "Redis has restarted, and is a replica on the active node"
	;;
is-following)
	must_look
	[ "$link" = up ] || die "Redis is not replicating from the floating address"
	[ "$silence" -le 3 ] || die "Redis has not heard from its master for $silence s"
	;;
position)
	must_look
	echo "$offset"
	;;
promote)
	# A verdict of fit outlives its check by health.deadman, and Redis may have restarted since.
	must_look
	require_data
	cli replicaof no one
	;;
demote)
	if ! look; then
		# Only a refusal shows that Redis is down, and it will start as a replica. Any other error proves nothing.
		case $info in *'Connection refused'*) exit 0 ;; esac
		die "cannot tell whether Redis is still a master: $info"
	fi
	[ "$role" = slave ] || cli replicaof "${BATON_VIPS%% *}" "$port"
	;;
await-replicas)
	must_look
	# shellcheck disable=SC2086 # to count the words
	set -- $BATON_STANDBYS
	[ "$online" -ge $# ] || die "only $online of $# replicas are online; baton will ask again"
	;;
init)
	must_look
	[ "$link" != up ] || die "this Redis already follows a master: the group needs no init"
	cli replicaof no one
	;;
*) die "usage: $0 init|can-serve|is-following|position|promote|demote|await-replicas" ;;
esac
