package harness

import (
	"context"
	"slices"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"baton/internal/sim/lab"
)

// StartEtcd starts the etcd members that are not running, and waits until all serve.
func (g *Group) StartEtcd() {
	g.t.Helper()
	g.Must(g.Etcd.Start(g.Context()))
	g.Note("etcd serves")
}

// StopEtcd kills every etcd member. Their data stays.
func (g *Group) StopEtcd() {
	g.t.Helper()
	g.Note("etcd is killed")
	g.Must(g.Etcd.Kill())
}

// EtcdLeader waits for etcd to have a leader, and returns it.
func (g *Group) EtcdLeader() *lab.EtcdMember {
	g.t.Helper()
	leader, err := g.Etcd.Leader(g.Context())
	g.Must(err)
	return leader
}

// MoveEtcdLeader has the member at one endpoint lead the cluster with all those endpoints.
func (g *Group) MoveEtcdLeader(to string, all ...string) {
	g.t.Helper()
	client, err := lab.EtcdClient(g.Operator, to)
	g.Must(err)
	defer client.Close()
	heir, err := client.Status(g.Context(), to)
	g.Must(err)
	g.Wait(to+" to be made etcd's leader", func() bool {
		return slices.ContainsFunc(all, func(endpoint string) bool { // only the leader obeys
			member, err := lab.EtcdClient(g.Operator, endpoint)
			g.Must(err)
			defer member.Close()
			// Raft drops a hand-over that is slow or meets another, and etcd then never answers.
			ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
			defer cancel()
			_, err = member.MoveLeader(ctx, heir.Header.MemberId)
			return err == nil
		})
	})
}

// EtcdClient returns a client on the operator's host. It is closed with the test.
func (g *Group) EtcdClient() *clientv3.Client {
	g.t.Helper()
	client, err := g.Etcd.Client(g.Operator)
	g.Must(err)
	g.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Key returns the etcd key of one of the service's records, such as "leader", under the default prefix.
func Key(record string) string { return "/baton/" + Service + "/" + record }
