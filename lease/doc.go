// Package lease takes a lock in etcd, and rides out dead, silent and lagging members.
//
// A lock is a key that is written under a lease, so that etcd deletes it when its holder falls
// silent. [New] dials etcd. A [Session] keeps a lease alive. [Client.Txn] takes the key under that
// lease if nobody has it, and [Client.Watch] says when to try again.
//
// # A lease is no proof
//
// Holding a lease is not by itself proof of being the only holder. A process can be paused or cut
// off while its lease expires, and go on acting after another has taken the key. Anyone who may
// write to etcd can also delete the key or revoke the lease, and etcd can be restored from a backup.
//
// So make each write to etcd conditional on the lock's revision, with [ModRevisionIs]. For anything
// outside etcd, either have the resource refuse a revision older than the newest that it has seen,
// or stop acting by a deadline on your own clock, which every successor waits out.
//
// # Why not clientv3
//
// The package uses etcd's generated gRPC stubs, with one connection for each endpoint. Routing,
// hedging and login are written by hand, because etcd's own client, clientv3, has none of them in
// the form that a failover needs:
//
//   - Routing. A call goes to the member that answered first, and only to endpoints that share one
//     store. clientv3 keeps sending calls to a silent member.
//   - Hedging. A slow call is sent to the other members too, and then sent again, since an election
//     drops requests without a word. clientv3 waits for the call's deadline.
//   - Login. Each connection has one token, which all calls and streams share. clientv3 logs in anew
//     for every stream.
//
// Importing the package silences gRPC's global log. A program that wants that log sets its own in main.
package lease
