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

for name; do
	case " $hosts" in *" $name="*) ;; *) echo "$name is none of the hosts in $0: $hosts" >&2; exit 2 ;; esac
done

for host in $hosts; do
	name=${host%%=*}
	case " ${*:-$name} " in *" $name "*) ;; *) continue ;; esac
	tar -C "$name" -cf - . | on "${host#*=}" "$receive" || { echo "Stopped at $name. Mend the cause above, and run this again." >&2; exit 1; }
done

[ $# -gt 0 ] || on "$first" "$report" </dev/null
