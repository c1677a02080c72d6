# A protected service, as all are by default.
service: queue
etcd:
  endpoints: [192.0.2.21, 192.0.2.22, 192.0.2.23]
hooks:
  become_active: systemctl start queue
  become_standby_from_active: systemctl stop queue
resources: {cpu: 1, memory: 3GiB}
capacity: {cpu: 8, memory: 8GiB} # this host's, the same in each of its files
