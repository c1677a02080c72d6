// Package pglab runs examples/postgresql on lab hosts, with a client that
// commits numbered rows. The tests and the benchmark share it. It needs root
// and PostgreSQL 15.
package pglab

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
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

// Options shape a cluster. The zero value is the example as shipped, on three hosts.
type Options struct {
	EtcdMembers int      // 1 if zero
	AsPostgres  []string // the nodes on which baton runs as postgres rather than root
	PowerFence  bool     // fence by really powering off, in place of the example's default
	SmallWAL    bool     // 1 MB segments, since each promotion leaves one behind in memory
}

// Cluster is a group whose nodes run the example. Start its nodes with StartNode.
type Cluster struct {
	*harness.Group
	// App is a login that owns the table of Schema.
	App Login

	t          harness.T
	opts       Options
	credential *syscall.Credential
}

// New sets the example up, starts it, and waits until both standbys are in sync.
func New(t harness.T, opts Options) *Cluster {
	t.Helper()
	c := Hosts(t, opts)
	c.Install()
	active := c.WaitInSync()
	c.SQL(active, fmt.Sprintf("create role %s login password '%s'; %s; alter table commits owner to %[1]s",
		c.App.User, c.App.Password, Schema))
	return c
}

// Install sets the example up on every host, and starts baton there.
func (c *Cluster) Install() {
	c.t.Helper()
	password := rand.Text()
	for i, n := range c.Nodes {
		c.Must(harness.CopyScripts(n.Path("etc"), filepath.Join(Root(c.t), "examples/postgresql")))
		c.Localize(n)
		kind := "other"
		if i == 0 {
			kind = "first"
		}
		cmd := exec.Command(n.Path("etc/setup.sh"), kind, n.Name)
		cmd.Stdin = strings.NewReader(password + "\n")
		if result := c.Exec(n.Host, cmd); result.Code != 0 {
			c.t.Fatalf("%s", result)
		}
		c.StartNode(n)
	}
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
		t: t, opts: opts, App: Login{User: "app", Password: rand.Text()},
		credential: &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)},
		Group: harness.New(t, harness.Options{
			EtcdMembers: opts.EtcdMembers, Manual: true, NoHooks: true, NoHealthCheck: true, DefaultTimings: true,
		}),
	}
	c.Timeout = 3 * time.Minute
	c.SetOperator(harness.Settings{"service": "postgresql"})
	for _, n := range c.Nodes {
		if err := errors.Join(os.Mkdir(n.Path("socket"), 0o755), os.Chown(n.Path("socket"), uid, gid)); err != nil {
			harness.Unavailable(t, fmt.Errorf("running PostgreSQL as its own user needs root: %w", err))
		}
	}
	t.Cleanup(c.showLogs)
	return c
}

// Root returns the repository's folder, which must hold the working directory.
func Root(t harness.T) string {
	t.Helper()
	dir, _ := os.Getwd() // an empty one fails below
	for ; len(dir) > 1; dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "examples/postgresql")); err == nil {
			return dir
		}
	}
	t.Fatalf("examples/postgresql is not found: run this inside the repository")
	return ""
}

// Localize gives the node's copy of the example the lab's addresses, and folders
// of its own, since the hosts share a file system.
func (c *Cluster) Localize(n *harness.Node) {
	c.t.Helper()
	var nodes []string
	for _, n := range c.Nodes {
		nodes = append(nodes, n.Name+"="+n.Host.IP4.String())
	}
	text := fmt.Sprintf("nodes='%s'\nhome=%s\nsocket_dir=%s\n", strings.Join(nodes, " "), n.Path("pg"), n.Path("socket"))
	if c.opts.PowerFence {
		text += "fence=" + harness.Quote(c.PowerSwitch()) + "\n"
	}
	if c.opts.SmallWAL {
		text += "initdb_options=\"$initdb_options --wal-segsize=1\"\n"
	}
	shipped, err := os.ReadFile(n.Path("etc/settings.sh"))
	c.Must(err, os.WriteFile(n.Path("etc/settings.sh"), append(shipped, text...), 0o644))
	n.ConfigFile = n.Path("etc/baton.yaml")
	n.Env = []string{
		"BATON_NODE=" + n.Name, "BATON_RUN_DIR=" + n.RunDir, "BATON_ETCD_ENDPOINTS=" + strings.Join(c.Etcd.Endpoints(), ","),
	}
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

// Log returns one of the node's logs: follow.log or postgresql.log.
func Log(n *harness.Node, name string) string {
	text, _ := os.ReadFile(n.Path("pg/" + name)) // there may be none yet
	return string(text)
}

var routine = regexp.MustCompile(`read-only transaction|STATEMENT:|waiting for WAL|could not connect to the primary|Is the server running`)

func (c *Cluster) showLogs() {
	if !c.t.Failed() && os.Getenv("HARNESS_LOGS") == "" {
		return
	}
	for _, n := range c.Nodes {
		for _, name := range []string{"follow.log", "postgresql.log"} {
			lines := slices.DeleteFunc(strings.Split(Log(n, name), "\n"), routine.MatchString)
			c.t.Logf("the end of %s on %s:\n%s", name, n, strings.Join(lines[max(0, len(lines)-60):], "\n"))
		}
	}
}
