# compose.yaml sets the node's name and the floating address.
service: web
etcd:
  endpoints: [etcd:2379]
stack:
  - name: httpd
    process: [sh, -c, 'echo "$BATON_NODE" >/www/index.html && exec httpd -f -p 8080 -h /www']
    timeout: 2s # for a stop; a successor waits as long for a node that has gone silent
