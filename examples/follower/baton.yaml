# The same file on every host. Edit the endpoints.
service: counter
etcd:
  endpoints: [192.0.2.21:2379, 192.0.2.22:2379, 192.0.2.23:2379]
app_version: "1" # of the data's layout
hooks:
  data_changed: baton data get count >count.new && mv count.new count
