# The same file on every host. Edit the endpoints and the address.
service: web
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]
stack:
  - systemd: nginx
fence:
  ports: [80, 443]
