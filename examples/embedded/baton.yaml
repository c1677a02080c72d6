# Two hosts that serve, a small third one that breaks ties, and no outside etcd.
# The same file goes on all three; `baton init` writes one like it, and docs/etcd.md explains it.
service: db

etcd:
  embedded:
    # Each node's name (its host name, or --node) and its own address.
    members:
      db1: 192.0.2.21
      db2: 192.0.2.22
      witness: 192.0.2.23
    data_dir: /var/lib/baton/etcd
  # `baton certs` makes these three files for each host.
  tls:
    ca: tls/ca.pem
    cert: tls/node.pem
    key: tls/node.key

vip:
  addresses: [192.0.2.100]

# Add your service's health check and hooks here. Start the third host with
# BATON_WITNESS_ONLY=true: it then runs neither, and never takes the address.
