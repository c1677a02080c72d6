// Package pglab runs the PostgreSQL driver on lab hosts, with a client that
// commits numbered rows. The tests and the benchmark share it. It needs root
// and PostgreSQL 15.
package pglab

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

// Bin holds PostgreSQL's programs.
const Bin = "/usr/lib/postgresql/15/bin"

// Options shape a cluster. The zero value is the driver with its defaults, on three hosts.
type Options struct {
	EtcdMembers int      // 1 if zero
	AsPostgres  []string // the nodes on which baton runs as postgres rather than root
	// SmallWAL has `baton postgresql init` adopt a database with 1 MB segments, since each promotion leaves one behind in memory.
	SmallWAL bool
	// Debian has it adopt one that pg_createcluster has made, with its settings elsewhere.
	Debian bool
	// WatchGates is for a test that leaves a node its address, behind a shut gate. It costs a third of a core.
	WatchGates bool
	Settings   harness.Settings // for every node
}

// Cluster is a group whose nodes run the driver. Start its nodes with StartNode.
type Cluster struct {
	*harness.Group
	// App is a login that owns the table of Schema.
	App Login
	// Password is the one for replication.
	Password string

	t          harness.T
	opts       Options
	credential *syscall.Credential
}

// New sets a cluster up, starts it, and waits until both standbys are in sync.
func New(t harness.T, opts Options) *Cluster {
	t.Helper()
	c := Hosts(t, opts)
	c.Install()
	active := c.WaitInSync()
	c.SQL(active, fmt.Sprintf("create role %s login password '%s'; %s; alter table commits owner to %[1]s",
		c.App.User, c.App.Password, Schema))
	return c
}

// Install sets every host up, makes the database on the first, and starts baton everywhere.
func (c *Cluster) Install() {
	c.t.Helper()
	for _, n := range c.Nodes {
		c.Configure(n)
	}
	first := c.Nodes[0]
	initialise := first.Command("postgresql", "init", "-c", first.ConfigFile)
	if c.opts.Debian {
		initialise.Env = append(initialise.Env, c.createCluster(first))
	} else if c.opts.SmallWAL {
		c.InitDB(first)
	}
	if result := c.Exec(first.Host, initialise); result.Code != 0 {
		c.t.Fatalf("%s", result)
	}
	for _, n := range c.Nodes {
		c.StartNode(n)
	}
}

// Configure gives a node the file and the password. Its folders are its own, since the hosts share a file system.
func (c *Cluster) Configure(n *harness.Node) {
	c.t.Helper()
	c.Must(os.WriteFile(n.Path("password"), []byte(c.Password+"\n"), 0o600), os.MkdirAll(n.Path("pg"), 0o700), os.MkdirAll(n.Path("socket"), 0o755))
	c.Own(n.Path("password"), n.Path("pg"), n.Path("socket"))
	n.Set(harness.Settings{
		"service": "postgresql", "etcd.endpoints": c.Etcd.Endpoints(),
		"postgresql.data_dir": Data(n), "postgresql.password_file": "password", "postgresql.socket_dir": n.Path("socket"),
		"postgresql.clients": []string{netip.PrefixFrom(n.Host.IP4, 24).Masked().String()},
	})
	n.Set(c.opts.Settings)
}

// InitDB makes a database on the node by hand.
func (c *Cluster) InitDB(n *harness.Node) {
	c.t.Helper()
	c.MustExec(n, "initdb", "-D", Data(n), "--wal-segsize=1", "--no-sync", "--auth-local=peer", "--auth-host=scram-sha-256", "--locale=C")
}

// createCluster returns the variable that says where the settings are.
func (c *Cluster) createCluster(n *harness.Node) string {
	c.t.Helper()
	settings := "PG_CLUSTER_CONF_ROOT=" + n.Path("socket/etc")
	create := c.AsOwner("pg_createcluster", "15", "main", "-d", Data(n), "-s", n.Path("socket"), "-l", n.Path("socket/debian.log"), "-p", "5432",
		"--start-conf=disabled", "--locale=C", "-o", "work_mem=5MB", "--", "--wal-segsize=1", "--no-sync")
	create.Env = []string{settings, "PATH=/usr/bin:/bin"}
	if result := c.Exec(n.Host, create); result.Code != 0 {
		c.t.Fatalf("%s", result)
	}
	return settings
}

// Own gives files to postgres.
func (c *Cluster) Own(paths ...string) {
	c.t.Helper()
	for _, path := range paths {
		c.Must(os.Chown(path, int(c.credential.Uid), int(c.credential.Gid)))
	}
}

// MustExec runs one of PostgreSQL's programs on the node, as postgres.
func (c *Cluster) MustExec(n *harness.Node, program string, args ...string) string {
	c.t.Helper()
	result := c.Exec(n.Host, c.AsOwner(filepath.Join(Bin, program), args...))
	if result.Code != 0 {
		c.t.Fatalf("%s", result)
	}
	return result.Stdout
}

// Data returns the node's data directory.
func Data(n *harness.Node) string { return n.Path("pg/data") }

// Home returns the path of one of the driver's own files on the node.
func Home(n *harness.Node, name string) string { return filepath.Join(Data(n)+".baton", name) }

// Boot powers a host on, with no gate left from before.
func Boot(n *harness.Node) {
	n.FlushRuleset()
	n.PowerOn()
}

// Hosts makes the hosts and etcd, and installs nothing.
func Hosts(t harness.T, opts Options) *Cluster {
	t.Helper()
	owner, err := user.Lookup("postgres")
	if _, missing := os.Stat(Bin + "/initdb"); err != nil || missing != nil {
		harness.Unavailable(t, fmt.Errorf("install postgresql-15: %w", errors.Join(err, missing)))
	}
	uid, _ := strconv.Atoi(owner.Uid) // numeric on Linux
	gid, _ := strconv.Atoi(owner.Gid)
	c := &Cluster{
		t: t, opts: opts, App: Login{User: "app", Password: rand.Text()}, Password: rand.Text() + `:\' "x`,
		credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)},
		Group: harness.New(t, harness.Options{
			EtcdMembers: opts.EtcdMembers, Manual: true, NoHooks: true, NoHealthCheck: true, DefaultTimings: true, Gated: opts.WatchGates,
		}),
	}
	c.Timeout = 2 * time.Minute
	c.SetOperator(harness.Settings{"service": "postgresql"})
	for _, n := range c.Nodes {
		if err := errors.Join(os.Mkdir(n.Path("socket"), 0o755), os.Chown(n.Path("socket"), uid, gid)); err != nil {
			harness.Unavailable(t, fmt.Errorf("running PostgreSQL as its own user needs root: %w", err))
		}
	}
	t.Cleanup(c.showLogs)
	return c
}

// StartNode starts baton on the node, which starts PostgreSQL.
func (c *Cluster) StartNode(n *harness.Node) {
	c.t.Helper()
	cmd := n.Command("run", "-c", n.ConfigFile)
	for _, name := range c.opts.AsPostgres {
		if name == n.Name {
			c.Must(os.Chown(n.RunDir, int(c.credential.Uid), int(c.credential.Gid)))
			cmd.SysProcAttr = &syscall.SysProcAttr{
				Credential: c.credential, AmbientCaps: []uintptr{unix.CAP_NET_ADMIN, unix.CAP_NET_RAW},
			}
		}
	}
	n.StartCommand(cmd)
}

// AsOwner returns a command that runs as postgres.
func (c *Cluster) AsOwner(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: c.credential}
	return cmd
}

// TrySQL runs statements as the superuser on the node's own server.
func (c *Cluster) TrySQL(n *harness.Node, statements string) harness.Result {
	c.t.Helper()
	cmd := c.AsOwner(Bin+"/psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-h", n.Path("socket"))
	cmd.Stdin = strings.NewReader(statements)
	return c.Exec(n.Host, cmd)
}

// SQL is TrySQL for statements that have to succeed. It returns their output.
func (c *Cluster) SQL(n *harness.Node, statements string) string {
	c.t.Helper()
	result := c.TrySQL(n, statements)
	if result.Code != 0 {
		c.t.Fatalf("%s", result)
	}
	return strings.TrimSpace(result.Stdout)
}

// WaitInSync waits until every node is fit and in sync, by baton's account and
// by the primary's, and returns the active one.
func (c *Cluster) WaitInSync() (active *harness.Node) {
	c.t.Helper()
	c.Wait("all nodes to be in sync", func() bool {
		time.Sleep(200 * time.Millisecond) // each look costs two processes
		status, err := c.TryStatus()
		var report struct {
			Members []struct {
				InSync bool `json:"in_sync"`
			} `json:"members"`
		}
		if err != nil || status.Active == "" || len(status.Members) != len(c.Nodes) || json.Unmarshal(status.Raw, &report) != nil {
			return false
		}
		for i, m := range status.Members {
			if !report.Members[i].InSync || !m.FitActive || m.Node != status.Active && (!m.FitStandby || !m.Witness) {
				return false
			}
		}
		active = c.Node(status.Active)
		synchronous := c.TrySQL(active, "select count(*) from pg_stat_replication where sync_state = 'sync'")
		return active.Holds() && strings.TrimSpace(synchronous.Stdout) == strconv.Itoa(len(c.Nodes)-1)
	})
	return active
}

// StartWriter commits through the floating address, from the operator's host, until the test ends.
func (c *Cluster) StartWriter(pause time.Duration) *Writer {
	w := StartWriter(c.Operator, c.Addresses[0], c.App, pause)
	c.t.Cleanup(w.Stop)
	return w
}

// WaitCommit waits for a commit that is sent from now on to be acknowledged.
func (c *Cluster) WaitCommit(w *Writer) Commit {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), c.Timeout)
	defer cancel()
	commit, err := w.Next(ctx, time.Now())
	c.Must(err)
	return commit
}

// ServerLog returns what the node's server has logged.
func ServerLog(n *harness.Node) string {
	text, _ := os.ReadFile(Home(n, "postgresql.log")) // there may be none yet
	return string(text)
}

var routine = regexp.MustCompile(`read-only transaction|STATEMENT:|waiting for WAL|could not connect to the primary|Is the server running|the database system is`)

func (c *Cluster) showLogs() {
	if !c.t.Failed() && os.Getenv("HARNESS_LOGS") == "" {
		return
	}
	for _, n := range c.Nodes {
		lines := slices.DeleteFunc(strings.Split(ServerLog(n), "\n"), routine.MatchString)
		c.t.Logf("the end of postgresql.log on %s:\n%s", n, strings.Join(lines[max(0, len(lines)-60):], "\n"))
	}
}
