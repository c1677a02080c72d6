service: files
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]
stack:
  - ocf: heartbeat:Filesystem
    params: {device: /dev/disk/by-label/files, directory: /srv/files, fstype: ext4}
  - address
  - ocf: heartbeat:rsyncd
    params: {binpath: /usr/bin/rsync, conffile: /etc/baton/rsyncd.conf}
fence:
  # Without a power switch, a host that hangs would still have the disk mounted when its successor mounts it.
  agents:
    - agent: fence_ipmilan
      params: {username: admin, lanplus: true}
      secrets: {password: ipmi-password}
      nodes: {a: {ip: 192.0.2.211}, b: {ip: 192.0.2.212}}
