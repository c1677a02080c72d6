# PostgreSQL with streaming replication. docs/postgresql.md walks through it.
# The same file serves on every host. Change the addresses here and in settings.sh.
service: postgresql
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]

# The hooks depend on this: only a node that has every acknowledged commit is promoted.
takeover: in_sync

health:
  active: [./hook.sh, fit-active]
  standby: [./hook.sh, fit-standby]
  position: [./hook.sh, position]

hooks:
  # These two replay outstanding WAL. Allow for your longest crash recovery.
  become_active: {run: [./hook.sh, promote], timeout: 5m}
  restart: {run: [./hook.sh, restart], timeout: 5m}
  become_standby_from_active: {run: [./hook.sh, demote], timeout: 30s}
  # This one waits for a checkpoint.
  become_clustered: {run: [./hook.sh, sync-on], timeout: 5m}
  become_declustered: [./hook.sh, sync-off]
  trigger_fence: {run: [./hook.sh, fence], timeout: 1m}
