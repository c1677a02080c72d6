# This one moves only if the others leave room.
service: reports
etcd:
  endpoints: [192.0.2.21, 192.0.2.22, 192.0.2.23]
hooks:
  become_active: systemctl start reports
  become_standby_from_active: systemctl stop reports
resources: {cpu: 1, memory: 4GiB}
capacity: {cpu: 8, memory: 8GiB} # this host's, the same in each of its files
best_effort: true
