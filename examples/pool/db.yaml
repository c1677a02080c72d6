# The largest service is placed first.
service: db
etcd:
  endpoints: [192.0.2.21, 192.0.2.22, 192.0.2.23]
hooks:
  become_active: systemctl start db
  become_standby_from_active: systemctl stop db
resources: {cpu: 2, memory: 4GiB}
capacity: {cpu: 8, memory: 8GiB} # this host's, the same in each of its files
