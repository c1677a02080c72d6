package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

const (
	writeRounds = 5
	writePause  = 10 * time.Millisecond
)

// database is PostgreSQL on three hosts, under baton or Patroni, started.
type database struct {
	*pglab.Cluster
	beat  time.Duration // as for a contender
	start func(*harness.Node)
	// steady waits until every standby streams and could take over, and returns the primary.
	steady     func() *harness.Node
	switchover func(from, to *harness.Node)
}

// writeCase deals one fault to a primary again and again, while a client commits.
type writeCase struct {
	name, title  string
	strike, mend func(database, *harness.Node)
	target       target
}

func init() {
	for i, c := range []writeCase{{
		name: "pg-power-off", title: "PostgreSQL write outage, power-off", target: ratioWithin(0.15),
		strike: func(_ database, n *harness.Node) { n.PowerOff() },
		mend:   func(d database, n *harness.Node) { n.PowerOn(); d.start(n) },
	}, {
		name: "pg-switchover", title: "PostgreSQL write outage, switchover",
		strike: func(d database, n *harness.Node) { d.switchover(n, d.Others(n)[0]) },
		mend:   func(database, *harness.Node) {},
	}} {
		register(benchCase{name: c.name, order: 500 + i, run: c.run})
	}
}

func (c writeCase) run(s *session) report {
	var ours, theirs sample
	var both sync.WaitGroup
	measure := func(name string, setUp func(harness.T) database, found *sample) {
		both.Go(func() { found.failed = !s.try(name+", "+c.name, func(t harness.T) { c.deal(s, t, setUp(t), found) }) })
	}
	measure("baton", newBatonDatabase, &ours)
	measure("patroni", newPatroni, &theirs)
	both.Wait()

	row := outageRow{baton: ours, keepalived: theirs} // for its ratio and targets alone
	value := fmt.Sprintf("baton %s; Patroni with vip-manager %s", ours.cell(ours.outages), theirs.cell(theirs.outages))
	if ratio, ok := row.ratio(); ok {
		value += fmt.Sprintf("; ratio %.3f", ratio)
	}
	return report{figures: []figure{{
		title: fmt.Sprintf("%s (median / p99 of %d)", c.title, len(ours.outages)), value: value,
		target: c.target.text, holds: c.target.holds != nil && c.target.holds(row),
	}}}
}

func (c writeCase) deal(s *session, t harness.T, d database, found *sample) {
	primary := d.steady()
	d.SQL(primary, fmt.Sprintf("create role %s login password '%s'; %s; alter table commits owner to %[1]s", d.App.User, d.App.Password, pglab.Schema))
	writer := d.StartWriter(writePause)
	for i := range cmp.Or(s.rounds, writeRounds) {
		time.Sleep(time.Second + rand.N(d.beat))
		timeline := d.WaitCommit(writer).Timeline
		c.strike(d, primary)
		var outage time.Duration
		d.Wait("a commit on a new primary", func() (ok bool) {
			time.Sleep(100 * time.Millisecond) // the figure comes from the client's own times
			outage, ok = writeOutage(writer.Commits(), timeline)
			return ok
		})
		c.mend(d, primary)
		primary = d.steady()
		found.outages = append(found.outages, outage)
		if s.verbose {
			t.Logf("round %d: write outage %s", i+1, brief(outage))
		}
	}
}

// writeOutage is the time from the last commit on a timeline to the first on a later one.
func writeOutage(commits []pglab.Commit, timeline int64) (outage time.Duration, over bool) {
	i := slices.IndexFunc(commits, func(c pglab.Commit) bool { return c.Timeline > timeline })
	if i < 1 {
		return 0, false
	}
	return commits[i].Acked.Sub(commits[i-1].Acked), true
}

// databaseHosts gives both contenders the same etcd. Only Patroni and vip-manager use its v2 API.
func databaseHosts(t harness.T) *pglab.Cluster {
	c := pglab.Hosts(t, pglab.Options{EtcdMembers: harness.None})
	c.Timeout = 3 * time.Minute
	var err error
	c.Etcd, err = c.Lab.AddEtcd(lab.EtcdOptions{Members: 3, Binary: need(t, "etcd", "etcd-server"), Args: []string{"--enable-v2"}, Fsync: true})
	c.Must(err)
	c.StartEtcd()
	c.SetOperator(harness.Settings{"service": "postgresql"})
	return c
}

// newBatonDatabase runs the driver with its defaults.
func newBatonDatabase(t harness.T) database {
	c := databaseHosts(t)
	c.Install()
	return database{
		Cluster: c, beat: time.Second, start: c.StartNode, steady: c.WaitInSync,
		switchover: func(_, to *harness.Node) { c.MustRun("switchover", "--to", to.Name) },
	}
}
