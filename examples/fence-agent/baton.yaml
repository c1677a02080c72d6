# Add the hook to your own service's file.
service: app
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
vip:
  addresses: [192.0.2.100]
hooks:
  trigger_fence: {run: [./fence.sh, "off"], timeout: 60s}
