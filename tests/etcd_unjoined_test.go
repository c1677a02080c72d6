//go:build long || system

package tests

import (
	"fmt"
	"path/filepath"
	"testing"

	"baton/internal/sim/lab"
	"baton/lease/embedded"
	"baton/tests/harness"
)

// startLoneEtcd starts an etcd that is joined with no other. Like those of a
// distribution's package, all have the same cluster id, member id and peer URL.
func startLoneEtcd(g *harness.Group, host *lab.Host) {
	const peerURL = "http://localhost:2380"
	cmd, err := lab.EmbeddedEtcdCommand(embedded.Config{
		Name: "default", DataDir: filepath.Join(g.Dir, "lone-"+host.Name), NoSync: true,
		ClientURL: "http://" + host.IP4.String() + ":2379", PeerURL: peerURL, Members: map[string]string{"default": peerURL},
	})
	g.Must(err)
	g.Background(host, cmd, filepath.Join(g.Dir, "lone-"+host.Name+".log"))
	g.WaitResult(host.Name+"'s etcd to serve", succeeds, "etcd", "members", "--endpoints", host.IP4.String())
}

func TestEtcdsThatWereNeverJoinedPromoteNobody(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{EtcdMembers: harness.None, Manual: true})
	var endpoints []string
	for i := range g.Nodes {
		host := g.AddHost(fmt.Sprint("lone", i))
		startLoneEtcd(g, host)
		endpoints = append(endpoints, host.IP4.String()+":2379")
		for _, other := range g.Others(g.Nodes[i]) {
			g.Block(lab.Between(other.Host, host)...)
		}
	}
	g.Set(harness.Settings{"etcd.endpoints": endpoints})
	g.SetOperator(harness.Settings{"etcd.endpoints": endpoints})

	g.Undisturbed(harness.LeaseTTL, func() {
		g.Note("each node reaches only its own etcd")
		g.Start()
		for _, n := range g.Nodes {
			g.WaitLog(n, "1 member(s) for 3 endpoints")
		}
		g.Unblock()
		for _, n := range g.Nodes {
			g.WaitLog(n, "do not share one store")
		}
		wantEtcdRefusal(t, g.Nodes[0].Run("check", "--online"), 1, "do not share one store")
		wantEtcdRefusal(t, g.Run("status"), 1, "do not share one store")
		wantEtcdRefusal(t, g.Run("pause"), 1, "do not share one store")
	})
}

func TestEtcdMemberIsDownAtTheStartAndComesBackUnjoined(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, EtcdMembers: 3, Manual: true, Settings: harness.RoomyTimings()})
	lost := g.Etcd.Members[0]
	g.Must(lost.Wipe())
	g.Start()
	active := g.WaitSteady()
	g.Undisturbed(0, func() {
		startLoneEtcd(g, lost.Host)
		waitStatusWarning(g, lost.Endpoint, "another store")
		wantEtcdRefusal(t, active.Run("check", "--online"), 1, "do not share one store")
	})
	wantCleanHandover(t, g, active)
}
