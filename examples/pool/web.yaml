# Small enough to fit beside either of the others.
service: web
etcd:
  endpoints: [192.0.2.21, 192.0.2.22, 192.0.2.23]
hooks:
  become_active: systemctl start web
  become_standby_from_active: systemctl stop web
resources: {cpu: 2, memory: 2GiB}
capacity: {cpu: 8, memory: 8GiB} # this host's, the same in each of its files
