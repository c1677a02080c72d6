#!/bin/sh
# trigger_fence through a ClusterLabs fence agent. See README.md.
set -eu
PATH=$PATH:/usr/sbin

die() { echo "$*" >&2; exit 1; }

case ${1-}:$# in
off:1) node=${BATON_FENCE_TARGET-} ;;
status:2) node=$2 ;;
*) die "usage: $0 off (as baton's trigger_fence hook) | status NODE" ;;
esac
case $node in '' | .* | *[!A-Za-z0-9._-]*) die "'$node' is not a node's name" ;; esac

file=$(dirname "$0")/nodes/$node.conf
[ -f "$file" ] && [ -r "$file" ] || die "cannot fence $node: $file is missing or unreadable"
[ "$(wc -c <"$file")" -le 65536 ] || die "$file is larger than 64 KiB"
options=$(sed 's/\r$//; s/^[[:space:]]*//' "$file")
agent=$(printf '%s\n' "$options" | sed -n 's/^agent=//p')
[ -n "$agent" ] || die "$file names no agent: add a line such as agent=fence_ipmilan"
command -v "$agent" >/dev/null || die "$file names the agent $agent, which is not installed"

# ask runs one action, and leaves the agent's words in $said and its exit status in $code.
# Options go by standard input, since every user can read a process's arguments.
ask() {
	code=0
	said=$(printf '%s\n' "$options" | { sed '/^agent=/d; /^action=/d'; echo "action=$1"; } | "$agent" 2>&1) || code=$?
	# Agents quote a line that they do not know, and it may be a misspelt password option.
	said=$(printf '%s\n' "$said" | sed "/^\$/d; s/\(unknown option '[^=]*=\).*/\1...'/")
	[ -z "$said" ] || printf '%s\n' "$said"
}

# Exit status 2 means "off", but also "bad arguments", so the words must agree.
is_off() { [ "$code" = 2 ] && printf '%s\n' "$said" | grep -qi '^status: off'; }

if [ "$1" = off ]; then
	ask off
	[ "$code" = 0 ] || die "$agent could not power $node off (exit $code): check its power device, and $file"
	ask status
	is_off || die "$agent does not confirm that $node is off (exit $code): check its power device, and $file"
else
	ask status
	[ "$code" = 0 ] || is_off || die "$agent cannot tell whether $node is on (exit $code): check its power device, and $file"
fi
