# The same file on every host. Edit the endpoints, and the address here and in replication.conf.
service: redis
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]
takeover: in_sync # a replica that has been away for long is not promoted
health:
  active: [./redis.sh, can-serve]
  standby: [./redis.sh, is-following]
  position: [./redis.sh, position]
hooks:
  become_active: [./redis.sh, promote]
  become_standby_from_active: {run: [./redis.sh, demote], timeout: 3s}
  become_clustered: [./redis.sh, await-replicas]
