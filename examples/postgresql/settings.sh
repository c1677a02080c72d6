# shellcheck shell=sh disable=SC2034
# Read by the scripts in this folder. The same file serves on every host.

# Every database host, as baton's node name (by default the host name) = its own address.
nodes='db1=192.0.2.11 db2=192.0.2.12 db3=192.0.2.13'

# The network from which applications may log in with a password.
clients=192.0.2.0/24

# How a silent primary is kept from doing harm before another is promoted:
#   replication   its successor stops confirming its commits, so that it can acknowledge none
#   a command     that exits 0 only once the host $BATON_FENCE_TARGET is off
fence=replication

bin=/usr/lib/postgresql/15/bin
home=/var/lib/postgresql/baton # holds data/, the logs and this node's state
socket_dir=/var/run/postgresql
port=5432
owner=postgres
initdb_options='--encoding=UTF8 --locale=C.UTF-8'
