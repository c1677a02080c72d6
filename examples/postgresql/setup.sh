#!/bin/sh
# Prepares one host. Run it as root, with the replication password on standard input:
#   setup.sh first NODE <password-file    on one host: creates the database
#   setup.sh other NODE <password-file    on the others: they copy it once baton runs
# It starts nothing, and never touches an existing database. Run "other" again to change the password file.
# shellcheck disable=SC2154
set -eu
here=$(cd "$(dirname "$0")" && pwd)
# shellcheck source=lib.sh
. "$here/lib.sh"

case $#:${1-} in 2:first | 2:other) ;; *) die "usage: setup.sh first|other NODE <password-file" ;; esac
find_node "$2"
[ -x "$bin/initdb" ] || die "$bin has no initdb: install PostgreSQL 15 or later, and set bin= in $here/settings.sh"
[ "$(id -u)" != 0 ] || install -d -o "$owner" -m 700 "$home"
become_owner "$@"
[ "$1" = other ] || [ ! -e "$data" ] || die "$data exists already, and is left alone"

password=$(head -c 200)
case $password in '' | *[!A-Za-z0-9+/=_.-]*) die "the password must be one line of letters, digits and +/=_.-" ;; esac
[ ${#password} -ge 16 ] && [ ${#password} -le 128 ] || die "the password must have 16 to 128 characters"

mkdir -p "$home"
put "$home/pgpass" "*:$port:*:replicator:$password"
[ -e "$home/sync.conf" ] || wait_for "$nobody"
[ -e "$home/upstream.conf" ] || stream_from_nobody
# These files lie outside data/, so that neither a copy nor a rewind brings in another node's.
cat >"$home/node.conf" <<END
cluster_name = '$2'
port = $port
unix_socket_directories = '$socket_dir'
include 'sync.conf'
include 'upstream.conf'
END
[ "$1" = first ] || exit 0

new=$home/incoming
rm -rf "$new"
# shellcheck disable=SC2086
"$bin/initdb" -D "$new" --data-checksums --auth-local=peer --auth-host=scram-sha-256 --no-instructions $initdb_options >/dev/null
cat >>"$new/postgresql.conf" <<END

listen_addresses = '*'
lc_messages = 'C'
wal_keep_size = 1GB                  # a standby that is further behind is copied afresh
wal_sender_timeout = 5s
wal_receiver_timeout = 5s
wal_receiver_status_interval = 1s
wal_retrieve_retry_interval = 250ms  # a promotion can wait this long
include '../node.conf'
END
{
	for entry in $nodes; do
		case ${entry#*=} in *:*) mask=/128 ;; *[!0-9.]*) mask= ;; *) mask=/32 ;; esac
		echo "host replication,postgres replicator ${entry#*=}$mask scram-sha-256"
	done
	echo "host all replicator all reject"
	echo "host all all $clients scram-sha-256"
} >>"$new/pg_hba.conf"

# The grants are what pg_rewind and follow.sh need. A failed statement is not logged, as one holds the password.
"$bin/postgres" --single -D "$new" -c synchronous_commit=local -c exit_on_error=on \
	-c log_checkpoints=off -c log_min_error_statement=panic postgres >/dev/null <<END
create role replicator login replication password '$password' in role pg_checkpoint
grant execute on function pg_ls_dir(text, boolean, boolean), pg_stat_file(text, boolean), pg_ls_waldir() to replicator
grant execute on function pg_read_binary_file(text), pg_read_binary_file(text, bigint, bigint, boolean) to replicator
grant execute on function pg_read_file(text, bigint, bigint, boolean) to replicator
END
: >"$new/standby.signal"
mv "$new" "$data"
sync "$home"
