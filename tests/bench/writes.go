package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"syscall"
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

// rival is a set-up that baton's is measured beside.
type rival struct {
	name   string
	setUp  func(harness.T) database
	target target
}

// writeCase deals one fault again and again, while a client commits.
type writeCase struct {
	name, title string
	// strike returns what mends the fault.
	strike func(d database, primary *harness.Node) (mend func())
	// moves: the fault ends with a new primary.
	moves bool
	// rest is how long the database is left alone between two rounds, at least.
	rest   time.Duration
	rivals []rival
}

func init() {
	usual := func(t target) rival { return rival{"Patroni with vip-manager", patroniDefaults.setUp, t} }
	quick := func(t target) rival {
		return rival{"Patroni at its shortest timings, synchronous", patroniShortest.setUp, t}
	}
	for i, c := range []writeCase{{
		name: "pg-power-off", title: "power-off", moves: true, strike: database.powerOff,
		rivals: []rival{usual(ratioWithin(0.11)), quick(ratioWithin(0.2))},
	}, {
		name: "pg-switchover", title: "switchover", moves: true, rivals: []rival{usual(ratioWithin(0.5)), quick(target{})},
		strike: func(d database, n *harness.Node) func() { d.switchover(n, d.standby(n)); return func() {} },
	}, {
		name: "pg-standby-off", title: "a synchronous standby is powered off", rivals: []rival{quick(within(5 * time.Second))},
		strike: func(d database, n *harness.Node) func() { return d.powerOff(d.standby(n)) },
	}, {
		// Patroni would wait out wal_sender_timeout, a minute in each round.
		name: "pg-standby-stuck", title: "a synchronous standby is stuck", rivals: []rival{{target: within(5 * time.Second)}},
		strike: func(d database, n *harness.Node) func() {
			pid := d.signal(d.standby(n), "select pid from pg_stat_wal_receiver", syscall.SIGSTOP)
			return func() { _ = syscall.Kill(pid, syscall.SIGCONT) } // it may have been replaced
		},
	}, {
		// After a shorter rest, baton would take the second crash for a failed restart, and move the role.
		name: "pg-postmaster-killed", title: "the postmaster is killed", rest: 11 * time.Second, rivals: []rival{quick(within(2 * time.Second))},
		strike: func(d database, n *harness.Node) func() {
			d.signal(n, `select split_part(pg_read_file('postmaster.pid'), E'\n', 1)`, syscall.SIGKILL)
			return func() {}
		},
	}} {
		register(benchCase{name: c.name, order: 500 + i, run: c.run})
	}
}

func (d database) powerOff(n *harness.Node) (mend func()) {
	n.PowerOff()
	return func() { pglab.Boot(n); d.start(n) }
}

// standby returns one that commits wait for, if there is such a one.
func (d database) standby(primary *harness.Node) *harness.Node {
	return d.Node(d.SQL(primary, "select application_name from pg_stat_replication where state = 'streaming' order by sync_state <> 'sync', 1 limit 1"))
}

// signal sends a signal to the process of the node's server that a query names.
func (d database) signal(n *harness.Node, query string, sig syscall.Signal) (pid int) {
	pid, err := strconv.Atoi(d.SQL(n, query))
	if err == nil && !slices.Contains(n.PIDs(), pid) {
		err = fmt.Errorf("%s has no process %d", n, pid)
	}
	d.Must(err)
	d.Must(syscall.Kill(pid, sig))
	return pid
}

func (c writeCase) run(s *session) (found report) {
	var ours sample
	theirs := make([]sample, len(c.rivals))
	var all sync.WaitGroup
	measure := func(name string, setUp func(harness.T) database, found *sample) {
		all.Go(func() { found.failed = !s.try(name+", "+c.name, func(t harness.T) { c.deal(s, t, setUp(t), found) }) })
	}
	measure("baton", newBatonDatabase, &ours)
	for i, r := range c.rivals {
		if r.setUp != nil {
			measure(r.name, r.setUp, &theirs[i])
		}
	}
	all.Wait()

	for i, r := range c.rivals {
		row := outageRow{baton: ours, keepalived: theirs[i]} // for its ratio and targets alone
		value := "baton " + ours.cell(ours.outages)
		if r.setUp != nil {
			value += fmt.Sprintf("; %s %s", r.name, theirs[i].cell(theirs[i].outages))
		}
		if ratio, ok := row.ratio(); ok {
			value += fmt.Sprintf("; ratio %.3f", ratio)
		}
		found.figures = append(found.figures, figure{
			title: fmt.Sprintf("PostgreSQL write outage, %s (median / p99 of %d)", c.title, len(ours.outages)), value: value,
			target: r.target.text, holds: r.target.holds != nil && !ours.failed && r.target.holds(row),
		})
	}
	return found
}

func (c writeCase) deal(s *session, t harness.T, d database, found *sample) {
	primary := d.steady()
	d.SQL(primary, fmt.Sprintf("create role %s login password '%s'; %s; alter table commits owner to %[1]s", d.App.User, d.App.Password, pglab.Schema))
	writer := d.StartWriter(writePause)
	for i := range cmp.Or(s.rounds, writeRounds) {
		time.Sleep(max(c.rest, time.Second) + rand.N(d.beat))
		last := d.WaitCommit(writer)
		mend := c.strike(d, primary)
		var outage time.Duration
		if c.moves {
			d.Wait("a commit on a new primary", func() (ok bool) {
				time.Sleep(100 * time.Millisecond) // the figure comes from the client's own times
				outage, ok = writeOutage(writer.Commits(), last.Timeline)
				return ok
			})
		} else {
			time.Sleep(100 * time.Millisecond) // for the fault to take hold
			next := d.WaitCommit(writer)
			outage = longestStall(writer.Commits(), last.Acked, next.Acked)
		}
		mend()
		primary = d.steady()
		found.outages = append(found.outages, outage)
		if s.verbose {
			t.Logf("round %d: write outage %s", i+1, brief(outage))
		}
	}
}

// longestStall is the longest time with no acknowledgement, between two of them.
func longestStall(commits []pglab.Commit, from, to time.Time) (longest time.Duration) {
	for _, c := range commits {
		if c.Acked.After(from) && !c.Acked.After(to) {
			longest, from = max(longest, c.Acked.Sub(from)), c.Acked
		}
	}
	return longest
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
