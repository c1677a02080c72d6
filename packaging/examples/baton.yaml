# Copy to /etc/baton/baton.yaml on every host, edit it, and run `systemctl enable --now baton`.
service: myservice
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]

# To run a unit on the active node only, with order.conf and baton.rules from this folder:
#stack:
#  - systemd: myservice

# For a service that runs on every node:
#health:
#  active: {tcp: "127.0.0.1:8080"}
