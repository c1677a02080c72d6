# Two nodes, etcd, and a client of the floating address. baton runs a web server on whichever node is active.
#
#   packaging/build binaries && cd examples/compose
#   docker compose up -d --build
#   docker compose logs -f client     # prints who answers, whenever that changes
#   docker compose stop baton-a       # or kill, or pause; use baton-b if b answers
#   docker compose down -v
#
# Set NET=10.1.2 if 172.30.77.0/24 is taken. After `docker network connect`, restart that node, since its interface may have a new name.

x-baton: &baton
  build:
    context: ../..
    args:
      BASE_IMAGE: ${BASE_IMAGE:-busybox:stable} # your application's image; this one has httpd
  cap_drop: [ALL]
  cap_add: [NET_ADMIN, NET_RAW]
  read_only: true
  tmpfs: [/www]
  restart: unless-stopped
  stop_grace_period: 60s # longer than a demotion

x-settings: &settings
  BATON_VIP_ADDRESSES: ${NET:-172.30.77}.200

services:
  baton-a:
    <<: *baton
    environment:
      <<: *settings
      BATON_NODE: a
    volumes:
      - ./baton.yaml:/etc/baton/baton.yaml:ro
      - run-a:/run/baton # a node's successive containers must share it

  baton-b:
    <<: *baton
    environment:
      <<: *settings
      BATON_NODE: b
    volumes:
      - ./baton.yaml:/etc/baton/baton.yaml:ro
      - run-b:/run/baton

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
