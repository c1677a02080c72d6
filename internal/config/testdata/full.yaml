# Every key but health.check_health, etcd.embedded and postgresql, each with a value that is not its default.
service: db
node: db-1
run_dir: /tmp/baton-run
etcd:
  endpoints: [192.0.2.21:2379, "2001:db8::2", etcd3:12379]
  prefix: ha/prod/
  tls:
    ca: ca.pem
    cert: client.pem
    key: client.key
  username: baton
  password_file: password
vip:
  addresses:
    - 192.0.2.100/24
    - 2001:db8::100
  interface: eth0
  before_hook: true
  probe: false
health:
  active: {tcp: 127.0.0.1:5432}
  standby:
    http: http://127.0.0.1:8008/health
  interval: 500ms
  deadman: 3s
  rise: 2
  position: echo 1
stack:
  - ocf: heartbeat:Filesystem
    params: {device: /dev/disk/by-label/www, directory: /srv/www}
    timeout: 1m
  - address
  - systemd: nginx
  - {name: jobs, process: [myworker, --queue, jobs], user: www-data}
  - {start: ./up.sh, stop: {run: ./down.sh, timeout: 3s}, check: [./ok.sh]}
hooks:
  become_active:
    run: [pg_ctl, promote]
    timeout: 20s
  become_standby_from_active: pg_ctl stop
  become_clustered: |
    echo "clustered with $BATON_STANDBYS"
    echo café
  become_declustered: echo alone
  trigger_fence: [fence, --off]
  restart: pg_ctl restart
  self_fence: echo fence
  data_changed: echo data
  notify: ./notify.sh
  timeout: 4s
fence:
  wait: 0
  ports: [5432, 53/udp]
  agents:
    - agent: fence_ipmilan
      params: {username: admin, lanplus: true}
      secrets: {password: ipmi-password}
      nodes: {a: {ip: 192.0.2.211}, b: {ip: "2001:db8::212", secrets: {password: /etc/b}}}
    - {agent: ./fence_pdu, timeout: 90s, nodes: {a: {plug: "1,2"}, b: }}
  watchdog:
    device: /dev/watchdog9
    timeout: 30
failover_timeout: 0.5
lease_ttl: 3s
outage_grace: 0
cluster_deadman: 2s
heartbeat:
  advertise: 203.0.113.7
  listen: ":7400"
priority: -5
failback_after: 10m
witness_only: true
takeover: in_sync
max_restart: 2
max_relocate: 3
on_shutdown: migrate
when_all_unfit: keep
resources: {cpu: 1.5, memory: 512MiB}
capacity: {cpu: 8, memory: 16GB}
best_effort: true
min_failures_tolerated: 1
start_order: 10
max_starts: 2
app_version: "1.10"
http:
  listen: 127.0.0.1:7401
  token_file: token
  tls: {cert: web.pem, key: web.key}
log:
  format: json
  level: debug
