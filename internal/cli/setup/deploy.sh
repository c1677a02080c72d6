set -eu
cd "$(dirname "$0")"

# on ADDRESS COMMAND needs no ssh for this machine itself.
on() {
	if ip -o address 2>/dev/null | grep -qF " $1/"; then
		sh -c "$2"
	else
		ssh "root@$1" "$2"
	fi
}

address_of() {
	for known in $hosts; do
		[ "${known%%=*}" != "$1" ] || { echo "${known#*=}"; return; }
	done
	echo "$0 does not know the address of $1; write $1=ADDRESS" >&2
	return 2
}

# What baton replaces would fight it for the address, so that stops on all hosts before baton starts on any.
# Clients wait from then on, so every host must first show that it is ready.
if [ -n "$replaces" ] && [ $# = 0 ]; then
	for host in $hosts; do
		tar -C "${host%%=*}" -cf - . | on "${host#*=}" "$receive --check" || { echo "${host%%=*} is not ready, and no host was changed. Mend the cause above, and run this again." >&2; exit 1; }
	done
	stops=
	for address in $replacing; do
		on "$address" "! systemctl cat $replaces >/dev/null 2>&1 || systemctl stop $replaces" </dev/null &
		stops="$stops $!"
	done
	for stop in $stops; do
		wait "$stop" || { echo "$replaces did not stop on every host, and may be stopped on some. Start it there, or mend the cause and run this again." >&2; exit 1; }
	done
fi

for host in ${*:-$hosts}; do
	name=${host%%=*}
	address=${host#*=}
	[ "$name" != "$host" ] || address=$(address_of "$name")
	tar -C "$name" -cf - . | on "$address" "$receive" || { echo "Stopped at $name. Mend the cause above, and run this again." >&2; exit 1; }
done

[ $# = 0 ] || exit 0
echo "Waiting for the service..." >&2
on "$first" "$report" </dev/null
