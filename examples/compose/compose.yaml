# A web server and its baton on each of two nodes, etcd, and a client of the floating address.
#
#   packaging/build binaries && cd examples/compose
#   docker compose up -d --build
#   docker compose logs -f client     # prints who answers, whenever that changes
#   docker compose stop baton-a       # or kill, or pause; use baton-b if b answers
#   docker compose down -v

x-node: &node # owns a node's network, so that the application and baton can each restart alone
  image: ${APP_IMAGE:-busybox:stable}
  command: [sh, -c, "trap exit TERM; sleep 2147483647 & wait"]
  restart: unless-stopped

x-app: &app
  image: ${APP_IMAGE:-busybox:stable}
  command: [sh, -c, "mkdir -p /www; hostname >/www/index.html; trap exit TERM; httpd -f -p 8080 -h /www & wait"]
  restart: unless-stopped

x-baton: &baton
  build:
    context: ../..
    args:
      BASE_IMAGE: ${BASE_IMAGE:-alpine:3}
  cap_drop: [ALL]
  cap_add: [NET_ADMIN, NET_RAW]
  read_only: true
  restart: unless-stopped
  stop_grace_period: 60s # longer than a demotion

x-settings: &settings
  BATON_SERVICE: web
  BATON_ETCD_ENDPOINTS: etcd:2379
  BATON_VIP_ADDRESSES: ${NET:-172.30.77}.200
  BATON_HEALTH_ACTIVE_HTTP: http://127.0.0.1:8080/
  BATON_HOOKS_BECOME_ACTIVE: echo "$$BATON_NODE takes over in term $$BATON_TERM"

services:
  node-a:
    <<: *node
    hostname: a
  app-a:
    <<: *app
    network_mode: service:node-a
  baton-a:
    <<: *baton
    network_mode: service:node-a
    environment:
      <<: *settings
      BATON_NODE: a
    volumes: ["run-a:/run/baton"] # a node's successive containers must share it

  node-b:
    <<: *node
    hostname: b
  app-b:
    <<: *app
    network_mode: service:node-b
  baton-b:
    <<: *baton
    network_mode: service:node-b
    environment:
      <<: *settings
      BATON_NODE: b
    volumes: ["run-b:/run/baton"]

  etcd: # one member will do for a trial; use three in earnest
    image: ${ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.21}
    command:
      - etcd
      - --data-dir=/data
      - --listen-client-urls=http://0.0.0.0:2379
      - --advertise-client-urls=http://etcd:2379
      - --auto-compaction-retention=1h
    volumes: ["etcd:/data"]
    restart: unless-stopped

  client:
    image: ${APP_IMAGE:-busybox:stable}
    command:
      - sh
      - -c
      - |
        trap exit TERM
        while sleep 0.2; do
          now=$$(timeout 1 wget -qO- http://${NET:-172.30.77}.200:8080/ 2>/dev/null) || now=nobody
          [ "$$now" = "$$last" ] || echo "$$now answers"
          last=$$now
        done 2>/dev/null

networks:
  default:
    internal: true
    ipam:
      config:
        - subnet: ${NET:-172.30.77}.0/24
          ip_range: ${NET:-172.30.77}.0/25 # Docker must not hand out the floating address

volumes:
  run-a:
  run-b:
  etcd:
