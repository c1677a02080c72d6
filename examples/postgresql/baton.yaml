# PostgreSQL on three hosts, with no outside etcd. `baton init --postgresql` writes such a file: see docs/tutorial-postgresql.md.
service: postgresql
etcd:
  embedded:
    members: {db1: 192.0.2.11, db2: 192.0.2.12, db3: 192.0.2.13}
    data_dir: /var/lib/baton/etcd
  tls: {ca: tls/ca.pem, cert: tls/node.pem, key: tls/node.key}
vip:
  addresses: [192.0.2.100]
postgresql:
  data_dir: /var/lib/postgresql/baton/data
  password_file: replication-password
  clients: [192.0.2.0/24]
