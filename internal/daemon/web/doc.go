// Package web shows what a running node knows: on a Unix socket for `baton
// status`, and on http.listen for load balancers, Prometheus and people. It
// changes nothing, and answers from memory, so it works while etcd is down.
package web
