// Package web shows what a running node knows: on a Unix socket for `baton
// status`, and on http.listen for load balancers, Prometheus and people. It
// answers from memory, so it works while etcd is down. With http.token_file it
// also takes an operator's requests, and hands them to package control.
package web
