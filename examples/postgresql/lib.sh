# shellcheck shell=sh disable=SC2154
# What hook.sh, follow.sh and setup.sh share. The caller sets $here to this folder.
#
# Two rules carry the safety of all three:
#  1. data/standby.signal exists at all times, also on the primary. However the server is
#     started, it comes up read-only; only a hook makes it writable.
#  2. A commit waits for EVERY standby in sync.conf, and those include all of baton's in-sync set.

# shellcheck source=settings.sh
. "$here/settings.sh"
data=$home/data
# No node can have this name, so with it in sync.conf no commit is acknowledged.
nobody='(nobody)'

unset PGHOSTADDR PGSERVICE PGPASSWORD PGTARGETSESSIONATTRS
export LC_ALL=C PGHOST="$socket_dir" PGPORT="$port" PGUSER="$owner" PGDATABASE=postgres \
	PGPASSFILE="$home/pgpass" PGCONNECT_TIMEOUT=3 PGAPPNAME=baton \
	PGOPTIONS='-c statement_timeout=0 -c client_min_messages=warning'
umask 077

die() {
	printf '%s\n' "$*" >&2
	exit 1
}

# become_owner ARGS runs the script again as the database's user, if this is root.
become_owner() {
	cd /
	# shellcheck disable=SC3067 # every Linux sh has -O, which spares each check a process
	if { [ ! -O "$home" ] || [ -O / ]; } && [ "$(id -u)" = 0 ]; then
		exec setpriv --reuid "$owner" --regid "$(id -g "$owner")" --init-groups "$here/${0##*/}" "$@"
	fi
}

# lock FLOCK_OPTIONS keeps other scripts from changing the server until this one ends.
lock() {
	exec 9>>"$home/server.lock"
	flock "$@" 9
}

sql() { "$bin/psql" -XAtqw -v ON_ERROR_STOP=1 -F ' ' -c "$@"; }

# find_node NAME sets $address.
find_node() {
	for entry in $nodes; do
		address=${entry#*=}
		[ "${entry%%=*}" != "$1" ] || return 0
	done
	die "node $1 is missing from nodes= in $here/settings.sh"
}

# put FILE LINE replaces a one-line file durably.
put() {
	printf '%s\n' "$2" >"$1.new"
	sync "$1.new"
	mv "$1.new" "$1"
	sync "${1%/*}"
}

# configure FILE LINE is put, and has a running server read the change.
configure() {
	{ read -r old <"$1"; } 2>/dev/null || old=
	[ "$old" = "$2" ] || put "$1" "$2"
	if running; then kill -HUP "$postmaster"; fi
}

# wait_for NAME... makes commits wait for all these standbys, and sets $wanted to the setting.
wait_for() {
	wanted=
	for name; do wanted="${wanted:+$wanted,}\"$name\""; done
	wanted=${wanted:+FIRST $# ($wanted)}
	[ $# -gt 0 ] || rm -f "$home/sync.proven"
	configure "$home/sync.conf" "synchronous_standby_names = '$wanted' # $*"
}

# waited_for prints the names that wait_for was last given.
waited_for() {
	read -r line <"$home/sync.conf"
	printf '%s\n' "${line#*#}"
}

stream_from_nobody() { configure "$home/upstream.conf" "primary_conninfo = ''"; }

read_only_from_next_start() {
	: >>"$data/standby.signal"
	sync "$data"
}

# A process is known by its working directory, since a reboot leaves postmaster.pid behind.
ours() {
	# shellcheck disable=SC3013 # every Linux sh has -ef
	[ "/proc/$1/cwd" -ef "$data" ] && { read -r comm <"/proc/$1/comm"; } 2>/dev/null && [ "$comm" = postgres ]
}

running() { { read -r postmaster <"$data/postmaster.pid"; } 2>/dev/null && ours "$postmaster"; }

# signal_and_wait SIGNAL TENTHS signals the postmaster and waits for its end.
signal_and_wait() {
	running || return 0
	kill "-$1" "$postmaster" 2>/dev/null || true
	tries=$(($2 * 5))
	while ours "$postmaster" && [ $((tries -= 1)) -gt 0 ]; do sleep 0.02; done
}

# stop_server TENTHS gives a fast shutdown that long. It also ends backends whose postmaster has died.
stop_server() {
	signal_and_wait INT "$1"
	signal_and_wait QUIT 20
	for _ in 1 2 3 4 5 6 7 8 9 10; do
		left=
		for process in /proc/[0-9]*; do
			if ours "${process#/proc/}"; then left="$left ${process#/proc/}"; fi
		done
		[ -n "$left" ] || return 0
		# shellcheck disable=SC2086
		kill -KILL $left 2>/dev/null || true
		sleep 0.3
	done
	die "PostgreSQL's processes$left survive SIGKILL: check this host's disks, or power it off"
}

need_data() {
	[ ! -e "$home/rewinding" ] || die "the data is being rewound, or that was cut short: see $home/follow.log"
	[ -s "$data/PG_VERSION" ] || die "$data holds no database yet. It is copied from the active node: see $home/follow.log"
}

# start_server starts a standby, and does not wait for it to take connections.
start_server() {
	need_data
	stop_server 0
	rm -f "$data/postmaster.pid" "$socket_dir/.s.PGSQL.$port.lock"
	read_only_from_next_start
	# The server gets neither our locks nor baton's network capabilities.
	PGOPTIONS='' PGAPPNAME='' setsid setpriv --inh-caps=-all --ambient-caps=-all \
		"$bin/postgres" -D "$data" </dev/null >>"$home/postgresql.log" 2>&1 8>&- 9>&- &
	until running; do
		[ -e "/proc/$!/cwd" ] || server_died
		sleep 0.02
	done
}

server_died() { die "PostgreSQL does not start: $(grep -E 'FATAL|PANIC' "$home/postgresql.log" | tail -n 1) (see $home/postgresql.log)"; }

# await_server waits for as long as recovery takes.
await_server() {
	until "$bin/pg_isready" -q; do
		running || server_died
		sleep 0.05
	done
}

# newest_history sets $history to the file that describes the newest timeline known here, if any.
newest_history() {
	for history in "$data"/pg_wal/*.history; do :; done
	[ -e "$history" ] || history=
}
