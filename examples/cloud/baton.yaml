# The same file on every host. There is no vip section: the hooks move the address.
service: app
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
health:
  active: {tcp: 127.0.0.1:8080}
hooks:
  become_active: {run: [./address.sh, take, 203.0.113.100], timeout: 60s}
  become_standby_from_active: {run: [./address.sh, drop, 203.0.113.100], timeout: 3s}
