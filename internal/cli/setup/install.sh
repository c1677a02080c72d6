set -eu
cd "$(dirname "$0")"
PATH=$PATH:/usr/sbin:/sbin
node=$(uname -n)
die() { echo "$node: $*" >&2; exit 1; }
has_unit() { systemctl cat "$1" >/dev/null 2>&1; }

[ "$(id -u)" = 0 ] || die "run this as root"
has_unit baton.service || die "baton.service is missing; install baton's package first"
[ ! -e baton.rules ] || has_unit polkit.service || die "baton needs polkit to start $units; install polkitd, or on Red Hat polkit"
group=$(id -gn "$user" 2>/dev/null) || die "there is no user $user; install the service's package first"

running=true
case $(systemctl is-active baton) in inactive | failed) running=false ;; esac
paused=false
if grep -qsx "setup=$setup" /etc/baton/install.sh; then
	for mark in /run/baton/*.frozen; do [ ! -e "$mark" ] || paused=true; done
elif $running; then
	die "baton is running with another set-up; to replace that, run \`systemctl stop baton\` first"
fi

# The distribution's server has the port, and would start at boot.
if [ -n "$database" ] && ! $running && has_unit postgresql.service; then
	if systemctl is-active --quiet postgresql 'postgresql@*'; then
		keep="To keep serving that data, name its folder as data_dir in this host's baton.yaml"
		[ "$database" = make ] || keep="This host is to copy the database of the first in --hosts, and its own data would not be served"
		empty=0
		for socket in /var/run/postgresql/.s.PGSQL.*[0-9]; do
			[ -S "$socket" ] || continue
			used=$(cd / && runuser -u postgres -- psql -XAtw -p "${socket##*.}" -c "select exists (select from pg_stat_user_tables)
				or exists (select from pg_database where not datistemplate and datname <> 'postgres')" 2>/dev/null) || true
			[ "$used" = f ] || die "PostgreSQL may be serving data on port ${socket##*.}; stop it yourself first. $keep"
			empty=$((empty + 1))
		done
		servers=$(systemctl show -p MainPID --value postgresql 'postgresql@*' | grep -c '^[1-9]') || true
		[ "$servers" -le "$empty" ] || die "a PostgreSQL server has no socket in /var/run/postgresql, and may be serving data; stop it yourself first. $keep"
	fi
	systemctl --quiet disable postgresql
	systemctl stop postgresql 'postgresql@*'
fi

# Settings that cannot work replace nothing. The warnings come later, when they are true.
# A folder that is in place already is checked further down, once baton's user can read it.
check() { found=$(baton check -c "./$settings" 2>&1) || die "$found"; }
[ . -ef /etc/baton ] || check
[ "${1-}" != --check ] || exit 0

keep_copy() {
	kept=$1.old-$(date +%Y%m%d-%H%M%S)
	cp -p "$1" "$kept"
	echo "$node: kept the former $1 as $kept"
}

# put FILE TARGET replaces TARGET in one step, and keeps what it held. A secret is for root and baton's user alone.
put() {
	mode=644
	[ ! -x "$1" ] || mode=755
	case $1 in *.key | *-password) mode=640 ;; esac
	[ -n "$(find "$1" -perm -o=r)" ] || mode=${mode%?}0
	case $2 in /etc/baton/*) ;; *) mode=644 ;; esac # polkit reads its rules as a user of its own
	owner=root
	case $mode in *0) owner=$group ;; esac
	[ ! -e "$2" ] || cmp -s "$1" "$2" || keep_copy "$2"
	install -D -o root -g "$owner" -m "$mode" "$1" "$2.new"
	mv "$2.new" "$2"
}

install -d -o root -g root -m 755 /etc/baton
if [ . -ef /etc/baton ]; then
	[ ! -d "$settings" ] || chmod 755 "$settings"
	for file in $files; do put "./$file" "/etc/baton/$file"; done
else
	find . -type f | while IFS= read -r file; do put "$file" "/etc/baton/${file#./}"; done
fi
drop_in=/etc/systemd/system/baton.service.d/init.conf
if [ -e unit.conf ]; then
	put ./unit.conf "$drop_in"
elif [ -e "$drop_in" ]; then # an earlier set-up's, which would run baton as its user, or on its settings
	keep_copy "$drop_in"
	rm "$drop_in"
fi
[ ! -e baton.rules ] || put ./baton.rules /etc/polkit-1/rules.d/baton.rules
systemctl daemon-reload
[ ! . -ef /etc/baton ] || check

# From now on only baton starts the service. While it runs or is paused, the service is its own.
for unit in $units; do
	has_unit "$unit" || continue
	case $(systemctl is-enabled "$unit") in enabled*) systemctl --quiet disable "$unit" ;; esac
	$running || $paused || systemctl stop "$unit"
done

baton check -c "/etc/baton/$settings" >/dev/null
systemctl --quiet enable baton
if $running; then
	systemctl reload baton
	echo "$node: baton is reloaded"
	exit
fi

# A host that is rebuilt must copy the group's database, not make another.
if [ "$database" = make ] && ! baton history --json -c "/etc/baton/$settings" 2>/dev/null | grep -q '"served": true'; then
	(cd / && baton postgresql init -c "/etc/baton/$settings")
fi
systemctl start baton
echo "$node: baton is started"
