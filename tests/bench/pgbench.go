package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"time"

	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

func init() { register(benchCase{name: "pg-pgbench", order: 510, run: comparePgbench}) }

// pgbenchSetUp returns a primary with two synchronous standbys, and where clients reach it.
type pgbenchSetUp func(harness.T) (*pglab.Cluster, *harness.Node, netip.Addr)

func comparePgbench(s *session) report {
	const title, least = "PostgreSQL commits a second under pgbench", 0.97
	setUps := [...]pgbenchSetUp{underBaton, byHand, besideEtcd}
	names := [len(setUps)]string{"baton", "by hand", "by hand, beside an idle etcd"}
	var rates [len(setUps)][]float64
	for round := range cmp.Or(s.rounds, writeRounds) {
		for turn := range setUps {
			i := (round + turn) % len(setUps) // so that none always goes first
			ok := s.try(names[i]+", pg-pgbench", func(t harness.T) {
				rates[i] = append(rates[i], pgbench(t, setUps[i]))
				if s.verbose {
					t.Logf("round %d: %.0f commits a second", round+1, rates[i][round])
				}
			})
			if !ok {
				return unmeasured(title)
			}
		}
	}
	spread := func(rates []float64) (median float64, text string) {
		slices.Sort(rates)
		median = rates[(len(rates)-1)/2]
		return median, fmt.Sprintf("%.0f (%.0f to %.0f)", median, rates[0], rates[len(rates)-1])
	}
	ours, ourText := spread(rates[0])
	theirs, theirText := spread(rates[1])
	shared, sharedText := spread(rates[2])
	return report{figures: []figure{{
		title: fmt.Sprintf("%s (median and range of %d)", title, len(rates[0])), value: fmt.Sprintf("baton %s; by hand %s; ratio %.3f", ourText, theirText, ours/theirs),
		target: fmt.Sprint("ratio ≥ ", least), holds: ours >= least*theirs,
	}, {
		title: "The same " + names[2], value: fmt.Sprintf("%s; ratio %.3f", sharedText, shared/theirs),
	}}}
}

var pgbenchRate = regexp.MustCompile(`(?m)^tps = ([0-9.]+)`)

func pgbench(t harness.T, setUp pgbenchSetUp) float64 {
	c, primary, address := setUp(t)
	c.SQL(primary, fmt.Sprintf("create role %s login password '%s'; grant create on schema public to %[1]s", c.App.User, c.App.Password))
	run := func(args ...string) string {
		cmd := exec.Command(filepath.Join(pglab.Bin, "pgbench"), append(args, "-h", address.String(), "-U", c.App.User, "postgres")...)
		cmd.Env = []string{"PGPASSWORD=" + c.App.Password}
		result := c.Exec(c.Operator, cmd)
		if result.Code != 0 {
			t.Fatalf("%s", result)
		}
		return result.Stdout
	}
	run("--initialize", "--scale=4", "--quiet")
	c.SQL(primary, "checkpoint")
	waitSynchronous(c, primary)
	out := run("--client=4", "--time=10")
	if got := c.SQL(primary, synchronousStandbys); got != "2" {
		t.Fatalf("the run ended with %s synchronous standbys, and not 2", got)
	}
	match := pgbenchRate.FindStringSubmatch(out)
	if match == nil {
		t.Fatalf("pgbench gave no rate:\n%s", out)
	}
	rate, err := strconv.ParseFloat(match[1], 64)
	c.Must(err)
	return rate
}

const synchronousStandbys = "select count(*) from pg_stat_replication where sync_state = 'sync'"

func waitSynchronous(c *pglab.Cluster, primary *harness.Node) {
	c.Wait("two synchronous standbys with nothing to replay", func() bool {
		time.Sleep(200 * time.Millisecond)
		return c.SQL(primary, synchronousStandbys+" and replay_lsn >= pg_current_wal_flush_lsn()") == "2"
	})
}

func underBaton(t harness.T) (*pglab.Cluster, *harness.Node, netip.Addr) {
	d := newBatonDatabase(t)
	return d.Cluster, d.steady(), d.Addresses[0]
}

// besideEtcd tells how much of baton's cost is only that etcd's members share the machine's cores.
func besideEtcd(t harness.T) (*pglab.Cluster, *harness.Node, netip.Addr) {
	databaseHosts(t)
	return byHand(t)
}

// byHand follows PostgreSQL's manual.
func byHand(t harness.T) (*pglab.Cluster, *harness.Node, netip.Addr) {
	c := pglab.Hosts(t, pglab.Options{EtcdMembers: harness.None})
	primary := c.Nodes[0]
	add := func(n *harness.Node, name, text string) {
		path := filepath.Join(pglab.Data(n), name)
		old, err := os.ReadFile(path)
		c.Must(err, os.WriteFile(path, append(old, text...), 0o600))
	}
	for _, n := range c.Nodes {
		c.Must(os.Mkdir(n.Path("pg"), 0o700))
		c.Own(n.Path("pg"))
		if n == primary {
			c.MustExec(n, "initdb", "-D", pglab.Data(n), "--data-checksums", "--auth-local=peer", "--encoding=UTF8", "--locale=C.UTF-8")
			add(n, "pg_hba.conf", "host replication postgres samenet trust\nhost all all samenet scram-sha-256\n")
			add(n, "postgresql.conf", fmt.Sprintf("listen_addresses = '*'\nsynchronous_standby_names = 'FIRST 2 (%s, %s)'\n", c.Nodes[1], c.Nodes[2]))
		} else {
			c.MustExec(n, "pg_basebackup", "-D", pglab.Data(n), "-h", primary.Host.IP4.String(), "-U", "postgres",
				"--checkpoint=fast", "--write-recovery-conf", "--create-slot", "--slot="+n.Name)
		}
		add(n, "postgresql.conf", fmt.Sprintf("cluster_name = '%s'\nunix_socket_directories = '%s'\n", n, n.Path("socket")))
		c.MustExec(n, "pg_ctl", "start", "-D", pglab.Data(n), "-l", n.Path("pg/log"))
	}
	waitSynchronous(c, primary)
	return c, primary, primary.Host.IP4
}
