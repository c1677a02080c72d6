#!/bin/sh
# Moves an IPv4 address on a network where ARP does not. All that depends on the provider is in provider.sh.
set -eu

die() { echo "$*" >&2; exit 1; }

[ $# = 2 ] || die "usage: $0 take|drop ADDRESS"
address=$2
provider=$(dirname "$0")/provider.sh

case $1 in
take)
	target=$("$provider" target "$BATON_NODE")
	# The address first, so that the first packet to arrive is answered.
	ip address replace "$address/32" dev lo
	"$provider" point "$address" "$target" || die "the provider did not point $address at $target: see the lines above"
	# A provider may accept a change before it has made it. The hook's timeout bounds this wait.
	until now=$("$provider" show "$address") && [ "$now" = "$target" ]; do
		echo "waiting for $address to point at $target; it points at ${now:-nothing}"
		sleep 1
	done
	;;
drop)
	# No call to the provider: a node that is cut off must still be able to demote.
	held=$(ip -o address show dev lo to "$address/32")
	[ -z "$held" ] || ip address del "$address/32" dev lo
	;;
*) die "usage: $0 take|drop ADDRESS" ;;
esac
