// Package store keeps one service's records in etcd. It turns the core's
// changes into transactions and etcd's answers into snapshots, and decides nothing.
//
// # A service's records
//
// They are under <etcd.prefix>/<service>/. A quiet group writes nothing.
//
//   - leader (leased): the lock: the bare name of the node that holds the term. It may still be
//     fencing; baton leader names a node only once it serves.
//   - term: number, holder, state, timings, witnesses, the nodes not proven stopped, the in-sync set, a
//     planned move, its addresses, whether it is frozen, the counts of failed starts and of flaps,
//     whether a client has demanded it.
//   - control: the operator's standing requests: the state, a pause, the nodes in maintenance.
//   - members/<node> (leased): a running node's health, priority, resources, heartbeat address and
//     versions.
//   - .nodes/<node>: the roster: that the node belongs to the group, and since when it is down. It is
//     written when a node joins or goes.
//   - heartbeat_key: the random key that authenticates heartbeats.
//   - postgresql_orders: the group's settings for PostgreSQL, and the latest baton postgresql request
//     with its answer.
//   - data_index: the sequence number, term and app_version of the last change of the shared data.
//   - data/<key>: one value of the shared data, as it was put.
//   - history/<nn>: the last 100 terms.
//
// # The pool's records
//
// They are under <etcd.prefix>/.pool/. Each is written in the same transaction as the lock or the
// member key that it sums up. Neither promise rests on them.
//
//   - seats/<service>/<node> (leased): whether the node is eligible, its priority, what the service
//     needs there, and the node's capacity.
//   - held/<node>/<service>: what the running term needs, which node had the service before, and
//     whether it is a first start under min_failures_tolerated.
//   - vacant/<service>: the same, while nobody holds a term.
//
// <etcd.prefix>/.etcd/<peer URL> holds the bare name of a member that was added to an embedded etcd.
//
// All but that, leader and data/<key> are JSON with a format number, of at most 256 KiB. Package record has their fields.
package store
