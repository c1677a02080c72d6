//go:build system

package postgresql

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
	"baton/tests/postgresql/pglab"
)

var (
	rounds = flag.Int("chaos.rounds", 0, "rounds of TestSystemChaos; 0 runs a few, chosen by the seed")
	seed   = flag.Uint64("chaos.seed", 1, "seeds the order of faults, their victims and their lengths")
)

// fewRounds is what CI has time for.
const fewRounds = 6

// round is what a fault acts on.
type round struct {
	*pglab.Cluster
	primary, standby *harness.Node
	random           *rand.Rand
}

type fault struct {
	name string
	deal func(round)
	// stalls says that there may be no commit until the fault is mended.
	stalls bool
}

var faults = []fault{
	{name: "kill PostgreSQL on the primary", deal: func(r round) { r.primary.Kill("postgres") }},
	{name: "kill PostgreSQL on a standby", deal: func(r round) { r.standby.Kill("postgres") }},
	{name: "kill baton's supervisor", deal: func(r round) { r.primary.Kill(harness.Supervisor) }},
	// These two leave a writable old primary that clients can reach.
	{name: "kill all of baton", deal: func(r round) { r.primary.Kill(harness.Supervisor, harness.Guard) }},
	{name: "freeze all of baton", deal: func(r round) { r.primary.Freeze(harness.Supervisor, harness.Guard) }},
	{name: "power the primary off", deal: func(r round) { r.primary.PowerOff() }},
	{name: "partition the primary from all but clients", deal: func(r round) {
		var rules []lab.Rule
		for _, h := range r.Lab.Hosts() {
			if h != r.primary.Host && h != r.Operator {
				rules = append(rules, lab.Between(r.primary.Host, h)...)
			}
		}
		r.Block(rules...)
	}},
	{name: "starve a standby, then power the primary off", stalls: true, deal: func(r round) {
		r.Block(lab.Rule{From: r.primary.Host, To: r.standby.Host, Only: lab.TCP})
		time.Sleep(r.upTo(6 * time.Second)) // before, while or after it is struck off
		r.primary.PowerOff()
	}},
	{name: "stop etcd", stalls: true, deal: func(r round) { r.StopEtcd() }},
	{name: "stop a standby's WAL receiver", deal: func(r round) { r.Must(syscall.Kill(receiver(r.Cluster, r.standby), syscall.SIGSTOP)) }},
	{name: "overrule the mode, starve the standbys, then power the primary off", stalls: true, deal: func(r round) {
		const seen = "must earn their place"
		before := strings.Count(r.primary.Log(), seen)
		r.SQL(r.primary, "alter system set synchronous_standby_names = ''; select pg_reload_conf()")
		r.Wait("the primary to notice", func() bool { return strings.Count(r.primary.Log(), seen) > before })
		for _, n := range r.Others(r.primary) {
			r.Block(lab.Rule{From: r.primary.Host, To: n.Host, Only: lab.TCP})
		}
		time.Sleep(200*time.Millisecond + r.upTo(4*time.Second))
		r.primary.PowerOff()
	}},
	{name: "switch over", deal: func(r round) { r.Run("switchover", "--to", r.standby.Name, "--timeout", "0") }},
}

// rarer are dealt only when -chaos.rounds is given.
var rarer = []fault{
	{name: "power a standby off", deal: func(r round) { r.standby.PowerOff() }},
	{name: "freeze PostgreSQL on the primary", deal: func(r round) { r.primary.Freeze("postgres") }},
	{name: "kill one backend of the primary", deal: func(r round) {
		pid, err := strconv.Atoi(r.SQL(r.primary, "select pid from pg_stat_activity where backend_type = 'walwriter'"))
		r.Must(err, syscall.Kill(pid, syscall.SIGKILL))
	}},
	{name: "change max_connections on the primary, and restart it by hand", deal: func(r round) {
		r.SQL(r.primary, fmt.Sprintf("alter system set max_connections = %d", 80+r.random.IntN(40)))
		// pg_ctl fails if the limit has fallen, since the server starts as a standby.
		r.Exec(r.primary.Host, r.AsOwner(pglab.Bin+"/pg_ctl", "restart", "-D", pglab.Data(r.primary), "-l", pglab.Home(r.primary, "postgresql.log")))
	}},
	{name: "block a standby's replay, then power the primary off", deal: func(r round) {
		defer holdReplayUp(r.Cluster, r.primary, r.standby)()
		r.primary.PowerOff()
		time.Sleep(r.upTo(5 * time.Second))
	}},
	{name: "power all hosts off, and restore one from a snapshot", stalls: true, deal: func(r round) {
		restored := r.Nodes[r.random.IntN(len(r.Nodes))]
		restoreAfterOutage(r.Cluster, restored, func() { time.Sleep(time.Second) })
		pglab.Boot(restored)
		r.StartNode(restored)
		time.Sleep(5 * time.Second) // for its old lease
	}},
	{name: "power all hosts off", stalls: true, deal: func(r round) {
		for _, i := range r.random.Perm(len(r.Nodes)) {
			r.Nodes[i].PowerOff()
			time.Sleep(r.upTo(4 * time.Second))
		}
	}},
}

func (r round) upTo(limit time.Duration) time.Duration {
	return time.Duration(r.random.Int64N(int64(limit)))
}

func (r round) mend() {
	r.Unblock()
	r.StartEtcd()
	for _, n := range r.Nodes {
		if n.Host.IsOff() {
			n.PowerOn()
		}
		n.Thaw()
		if !n.Running() {
			r.StartNode(n)
		}
	}
}

// TestSystemChaos commits through the floating address and through every host's own while faults strike.
func TestSystemChaos(t *testing.T) {
	takeTurn(t)
	c := pglab.New(t, pglab.Options{AsPostgres: []string{"b"}, SmallWAL: true, WatchGates: true})
	floating := c.StartWriter(10 * time.Millisecond)
	writers := []*pglab.Writer{floating}
	for _, n := range c.Nodes {
		w := pglab.StartWriter(c.Operator, n.Host.IP4, c.App, 100*time.Millisecond)
		t.Cleanup(w.Stop)
		writers = append(writers, w)
	}
	deck, total := slices.Clone(faults), fewRounds
	if *rounds > 0 {
		deck, total = slices.Concat(faults, rarer), *rounds
		c.Timeout = 10 * time.Minute // a long run outlasts whatever else the machine does
	}
	random := rand.New(rand.NewPCG(*seed, 0))
	primary, commits := audit(t, c, writers...)
	passed, moves, copies := 0, 0, 0
	defer func() {
		rewinds := 0
		for _, n := range c.Nodes {
			rewinds += strings.Count(n.Log(), "the rewind is done")
		}
		fmt.Printf("tally: seed %d, %d of %d rounds passed, %d acknowledged commits checked, %d changes of primary, %d rewinds, %d fresh copies\n",
			*seed, passed, total, len(commits), moves, rewinds, copies)
	}()
	for ; passed < total; passed++ {
		if passed%len(deck) == 0 {
			random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
		}
		f, r := deck[passed%len(deck)], round{c, primary, c.Others(primary)[random.IntN(2)], random}
		c.Note("round %d: %s", passed+1, f.name)
		began := time.Now()
		f.deal(r)
		// A long run also mends faults early, in the middle of whatever they have set off.
		if early, limit := *rounds > 0 && random.IntN(3) == 0, r.upTo(6*time.Second); early || f.stalls {
			time.Sleep(limit)
		} else {
			time.Sleep(time.Second)
			c.WaitCommit(floating)
			outlast(r, floating)
		}
		r.mend()
		c.WaitCommit(floating)
		if primary, commits = audit(t, c, writers...); primary != r.primary {
			moves++
		}
		if violations := c.Violations(); len(violations) > 0 {
			t.Fatal(violations)
		}
		copies += clearSaved(c)
		fmt.Printf("round %d: %s: primary %s -> %s, %d commits, none lost, %.0fs\n",
			passed+1, f.name, r.primary, primary, len(commits), time.Since(began).Seconds())
	}
}

// outlast keeps a fault that has taken baton from the primary in force until
// another node commits, since the old primary may go on committing for a while.
func outlast(r round, w *pglab.Writer) {
	ctx, cancel := context.WithTimeout(context.Background(), r.Timeout)
	defer cancel()
	for r.primary.Holds() && !r.batonWorks() {
		_, err := w.Next(ctx, time.Now())
		r.Must(err)
	}
	r.WaitCommit(w)
}

func (r round) batonWorks() bool {
	pids := r.primary.PIDs(harness.Supervisor)
	if len(pids) == 0 {
		return false
	}
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pids[0])) // it may have ended
	return !strings.Contains(string(stat), ") T ")
}

// clearSaved does the operator's chore, and returns how many databases had been set aside.
func clearSaved(c *pglab.Cluster) (databases int) {
	for _, n := range c.Nodes {
		if _, err := os.Stat(pglab.Home(n, "saved/data")); err == nil {
			databases++
			fmt.Printf("%s was copied afresh:\n%s\n", n, lastLines(n.Log(), 12))
		}
		c.Must(os.RemoveAll(pglab.Home(n, "saved")))
	}
	return databases
}

func lastLines(text string, count int) string {
	lines := strings.Split(strings.TrimSpace(text), "\n")
	return strings.Join(lines[max(0, len(lines)-count):], "\n")
}
