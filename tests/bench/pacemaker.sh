#!/bin/sh
# Is one Pacemaker host, until SIGTERM. It must start in mount and host name namespaces of its own,
# in a folder that holds corosync.conf and cib.xml. $1 is the host's name, and $2 a folder that all hosts share.
set -eu
for kind in mnt uts; do
	[ "$(readlink /proc/self/ns/$kind)" != "$(readlink /proc/$PPID/ns/$kind)" ] || { echo "run this through the benchmark" >&2; exit 2; }
done
hostname "$1"

# The folder stands in for the host's disk. It may lie in /dev/shm, so that is covered last.
mkdir -p corosync pacemaker/cib pacemaker/pengine pacemaker/cores pacemaker/blackbox
[ -e pacemaker/cib/cib.xml ] || cp cib.xml pacemaker/cib/
chown -R hacluster:haclient pacemaker
mount -t tmpfs -o mode=755 run /run
mkdir /run/resource-agents /run/outlets /run/lock
cp corosync.conf /run/
mount --bind "$2" /run/outlets
mount --bind corosync /var/lib/corosync
mount --bind pacemaker /var/lib/pacemaker
mount -t tmpfs log /var/log
install -d -o hacluster -g haclient /var/log/pacemaker
cd /
mount -t tmpfs shm /dev/shm

# A Pacemaker that panics resets its host, and here that would be the real machine.
for file in /dev/watchdog* /proc/sysrq-trigger /proc/sys/kernel/sysrq /dev/log; do
	[ ! -e "$file" ] || mount --bind /dev/null "$file"
done
mount -t tmpfs -o ro cgroup /sys/fs/cgroup
harmless="setpriv --bounding-set -sys_boot,-sys_module,-sys_time"

$harmless corosync -f -c /run/corosync.conf &
corosync=$!
until corosync-cfgtool -s >/dev/null 2>&1; do
	kill -0 $corosync
	sleep 0.1
done
$harmless pacemakerd &
pacemaker=$!

# As under systemd, Pacemaker stops before Corosync.
trap 'kill $pacemaker' TERM
wait $pacemaker || wait $pacemaker || true
kill $corosync
wait $corosync
