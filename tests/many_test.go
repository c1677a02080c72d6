package tests

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/internal/status/pool"
	"baton/tests/harness"
)

// folderNode is a node that runs a folder. The harness's observer knows one
// service, so the hooks here write "SERVICE WORD" to a journal of the node's own.
type folderNode struct {
	*harness.Node
	g   *harness.Group
	dir string
}

func newFolderGroup(t *testing.T, opts harness.Options) (*harness.Group, []folderNode) {
	opts.HooksOnly, opts.NoHooks, opts.NoHealthCheck, opts.Manual, opts.DefaultTimings = true, true, true, true, true
	g := harness.New(t, opts)
	var nodes []folderNode
	for _, n := range g.Nodes {
		nodes = append(nodes, folderNode{n, g, n.Path("services")})
		g.Must(os.Mkdir(n.Path("services"), 0o755), os.WriteFile(n.Path("journal"), nil, 0o644))
	}
	return g, nodes
}

func (n folderNode) file(name string) string { return filepath.Join(n.dir, name) }

// hook writes word, runs script, and writes word with a full stop.
func (n folderNode) hook(word, script string) harness.Settings {
	note := `echo "$BATON_SERVICE %s" >>` + harness.Quote(n.Path("journal"))
	return harness.Settings{"timeout": "5m", "run": []string{"/bin/sh", "-c", fmt.Sprintf(note, word) + "\n" + script + "\n" + fmt.Sprintf(note, word+".")}}
}

// put writes a file with the node's settings and these.
func (n folderNode) put(file, service string, more harness.Settings) {
	n.Set(harness.Settings{"service": service, "hooks.become_active": n.hook("up", ""), "hooks.become_standby_from_active": n.hook("down", "")})
	n.Set(more)
	n.g.Must(os.Rename(n.ConfigFile, n.file(file)))
	undo := harness.Settings{}
	for key := range more {
		undo[key] = nil
	}
	n.Set(undo)
}

func (n folderNode) write(file, text string) {
	n.g.Must(os.WriteFile(n.file(file), []byte(text), 0o644))
}

func (n folderNode) start() { n.StartCommand(n.Command("run", "-c", n.dir)) }

// startWithRoomFor starts baton with a limit on open files that suffices for so many services.
func (n folderNode) startWithRoomFor(services int) {
	cmd := n.Command("run", "-c", n.dir)
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, 256+8*services), "sh"}, cmd.Args...)
	n.StartCommand(cmd)
}

func (n folderNode) baton(args ...string) harness.Result {
	return n.g.Exec(n.Host, n.Command(append(args, "-c", n.dir)...))
}

// reload returns once the folder has been read.
func (n folderNode) reload() {
	reads := func() int {
		return strings.Count(n.Log(), "read the folder again") + strings.Count(n.Log(), "every service goes on")
	}
	before := reads()
	n.Signal(syscall.SIGHUP)
	n.g.Wait("the folder to be read", func() bool { return reads() > before })
}

func (n folderNode) journal() []string {
	text, err := os.ReadFile(n.Path("journal"))
	n.g.Must(err)
	return strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
}

func (n folderNode) waitJournal(lines ...string) {
	for _, line := range lines {
		n.g.Wait(n.Name+" to note "+line, func() bool { return slices.Contains(n.journal(), line) })
	}
}

// waitServing waits until exactly these services are served, given as "service@node/term".
func (n folderNode) waitServing(want ...string) (found pool.Pool) {
	n.g.Wait("the pool to serve "+strings.Join(want, " "), func() bool {
		var report pool.Report
		if json.Unmarshal([]byte(n.baton("status", "--all", "--json").Stdout), &report) != nil {
			return false
		}
		var got []string
		found = report.Pools[0]
		for _, s := range found.Services {
			if s.Active != "" {
				got = append(got, fmt.Sprintf("%s@%s/%d", s.Service, s.Active, s.Term))
			}
		}
		return slices.Equal(got, want)
	})
	return found
}

func wantResult(t *testing.T, r harness.Result, code int, phrases ...string) {
	t.Helper()
	if r.Code != code || slices.ContainsFunc(phrases, func(p string) bool { return !strings.Contains(r.Stdout+r.Stderr, p) }) {
		t.Errorf("want exit status %d and %q from %s", code, phrases, r)
	}
}

func TestManyFollowTheirFolder(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	address := harness.Settings{"vip.addresses": []string{lab.Floating4(0).String()}}
	a.put("db.yaml", "db", address)
	a.put("mail.yml", "mail", nil)
	for _, ignored := range []string{".hidden.yaml", "#db.yaml", "db.yaml~", "db.yaml.bak"} {
		a.put(ignored, "ignored", nil)
	}
	g.Must(os.Mkdir(a.file("..v1"), 0o755), os.Symlink("..v1", a.file("..data")), os.Symlink("..data/web.yaml", a.file("web.yaml")))
	a.put("..v1/web.yaml", "web", nil)
	a.write("late.yaml", "servise: late\n")
	a.start()
	a.waitServing("db@a/1", "mail@a/1", "web@a/1")
	g.WaitLog(a.Node, "servise")
	if pids := a.PIDs(harness.Supervisor, harness.Guard); len(pids) != 2 {
		t.Errorf("want one supervisor and one guard, found %v", pids)
	}

	// None of this may stop a service, or start one.
	a.write("mail.yml", "lease_ttl: [\n")
	a.put("a-copy.yaml", "web", nil)
	a.put("a-thief.yaml", "thief", address)
	g.Must(os.Rename(a.file("db.yaml"), a.file("renamed.yaml")))
	a.reload()
	for _, phrase := range []string{"the old settings stay", "already has the service web", "already has the address " + lab.Floating4(0).String()} {
		g.WaitLog(a.Node, phrase)
	}
	g.Must(os.Remove(a.file("a-copy.yaml")), os.Remove(a.file("a-thief.yaml")), os.Remove(a.file("..data")))
	a.reload()
	g.Must(os.Symlink("..v1", a.file("..data")), os.Rename(a.dir, a.dir+".away"))
	a.reload()
	g.Must(os.Rename(a.dir+".away", a.dir))
	a.waitServing("db@a/1", "mail@a/1", "web@a/1")
	if journal := a.journal(); len(journal) != 6 {
		t.Errorf("want three starts and nothing else, got %q", journal)
	}

	// A mended file starts, a removed one stops, a changed one reloads, and an address passes to a new service.
	a.put("late.yaml", "late", nil)
	g.Must(os.Remove(a.file("mail.yml")))
	a.put("..v1/web.yaml", "web", harness.Settings{"hooks.become_standby_from_active": a.hook("changed", "")})
	a.put("renamed.yaml", "heir", address)
	a.reload()
	a.waitServing("heir@a/1", "late@a/1", "web@a/1")
	a.waitJournal("mail down.")
	if journal := a.journal(); slices.Index(journal, "heir up") < slices.Index(journal, "db down.") {
		t.Errorf("the address's new service began before the old one had stopped: %q", journal)
	}
	a.Stop()
	a.waitJournal("web changed.", "heir down.", "late down.")
	a.waitServing()
}

func TestManyRetryAHeldHostLock(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	a.put("db.yaml", "db", harness.Settings{"lease_ttl": "3s"})
	a.put("web.yaml", "web", nil)
	other := g.Background(a.Host, a.Command("run", "-c", a.dir, "--service", "db"), a.Path("other.log"))
	a.waitServing("db@a/1")
	a.start()
	g.WaitLog(a.Node, "already running here")
	a.waitServing("db@a/1", "web@a/1")
	g.Must(other.Signal(syscall.SIGTERM))
	other.ExitCode()
	a.reload()
	a.waitServing("db@a/2", "web@a/1")
}

func TestManyStartFromAFileMendedWhileItWaited(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	wait, open := g.Gate()
	a.put("db.yaml", "db", harness.Settings{"hooks.become_standby_from_active": a.hook("down", wait)})
	a.startWithRoomFor(2) // the db that is stopping, and the one that waits for it
	a.waitServing("db@a/1")
	g.Must(os.Remove(a.file("db.yaml")))
	a.reload()
	a.waitJournal("db down") // the next db waits for this one
	a.put("db.yaml", "db", harness.Settings{"hooks.restart": []string{"./missing"}})
	a.reload()
	a.put("db.yaml", "db", nil)
	a.put("third.yaml", "third", nil)
	a.reload()
	g.WaitLog(a.Node, "has no room for another service")
	open()
	a.waitServing("db@a/2")
}

func TestManyCommands(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 2, Settings: withHTTP()})
	a, b := nodes[0], nodes[1]
	wantResult(t, a.baton("run"), 2, "no *.yaml or *.yml")
	a.write("bad.yaml", "servise: x\n")
	wantResult(t, a.baton("run"), 2, "bad.yaml:1")
	a.put("bad.yaml", "bad", harness.Settings{"hooks.restart": []string{"/no/such/program"}})
	wantResult(t, a.baton("run"), 2, "/no/such/program", "no service of the folder could be started")

	ask := harness.Quote(harness.Binary(t)) + " status --json >" + harness.Quote(a.Dir) + `/"$BATON_SERVICE".json`
	for _, name := range []string{"db", "web"} {
		a.put(name+".yaml", name, harness.Settings{"hooks.become_active": a.hook("up", ask), "resources.memory": "1GiB", "capacity.memory": "4GiB"})
	}
	a.put("x-twin.yaml", "db", nil)
	wantResult(t, a.baton("check"), 2, "can run service db", "can run service web", "/no/such/program", "already has the service db", "2 of 4 files")
	g.Must(os.Remove(a.file("bad.yaml")), os.Remove(a.file("x-twin.yaml")))
	wantResult(t, a.baton("check"), 0)
	wantResult(t, a.baton("ping"), 1, "none of the services")

	socket := filepath.Join(g.Dir, "notify")
	systemd, err := net.ListenPacket("unixgram", socket)
	g.Must(err)
	defer systemd.Close()
	g.Must(systemd.SetDeadline(time.Now().Add(g.Timeout)))
	a.Env = []string{"NOTIFY_SOCKET=" + socket}
	a.start()
	for told, buffer := "", make([]byte, 4096); !strings.Contains(told, "READY=1") || !strings.Contains(told, "active here: 2"); {
		size, _, err := systemd.ReadFrom(buffer)
		g.Must(err)
		told += string(buffer[:size])
	}
	b.put("mail.yaml", "mail", nil)
	b.start()
	a.waitServing("db@a/1", "mail@b/1", "web@a/1")
	for _, name := range []string{"db", "web"} {
		if seen, _ := os.ReadFile(a.Path(name + ".json")); !strings.Contains(string(seen), `"service": "`+name+`"`) {
			t.Errorf("the hook of %s reached %s", name, seen)
		}
	}
	wantResult(t, a.baton("ping"), 0, "db: a is active", "web: a is active")
	wantResult(t, a.baton("status"), 2, "--service NAME", "db, web")
	wantResult(t, a.baton("status", "--service", "dv"), 2, `"dv"`, "db, web")
	wantResult(t, a.baton("leader", "--service", "web"), 0, "a")
	wantResult(t, g.Run("status", "--all", "-c", "none", "--endpoints", g.Etcd.Endpoints()[0]), 0, "3 of 3", "no node can take over", "2GiB of 4GiB")
	waitRoute(g, a.Node, "/pool", 200, `"service":"mail","active":"b"`, `"here":["db","web"]`)
	waitRoute(g, a.Node, "/active?service=web", 200)

	watched := a.Path("watch.log")
	g.Background(a.Host, a.Command("status", "--all", "--watch", "-c", a.dir), watched)
	shows := func(phrase string) {
		g.Wait("the watch to show "+phrase, func() bool { text, _ := os.ReadFile(watched); return strings.Contains(string(text), phrase) })
	}
	shows("3 of 3")
	b.Stop()
	shows("2 of 3")
}

func TestManyStartInOrder(t *testing.T) {
	t.Parallel()
	_, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	// The first keeps the only place until all hold their terms, so that a slow etcd cannot decide the order.
	wait, open := a.g.Gate()
	a.put("first.yaml", "first", harness.Settings{"max_starts": 1, "hooks.become_active": a.hook("up", wait)})
	a.start()
	a.waitJournal("first up")
	for name, order := range map[string]int{"app": 3, "cache": 2, "db": 1} {
		a.put(name+".yaml", name, harness.Settings{"max_starts": 1, "start_order": order})
	}
	a.reload()
	a.waitTakingOver("app", "cache", "db")
	a.g.Wait("status to name the queue", func() bool { return strings.Contains(a.baton("status", "--service", "db").Stdout, "max_starts") })
	open()
	a.waitJournal("app up.")
	want := []string{"first up", "first up.", "db up", "db up.", "cache up", "cache up.", "app up", "app up."}
	if got := a.journal(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func (n folderNode) waitTakingOver(services ...string) {
	for _, name := range services {
		n.g.Wait(name+" to take over", func() bool { return strings.Contains(n.baton("ping", "--service", name).Stdout, "is taking_over") })
	}
}

func TestManyDemotionsNeverQueue(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1, Settings: harness.Settings{"max_starts": 2}})
	a := nodes[0]
	hang, _ := g.Gate()
	wait, open := g.Gate()
	serving := []string{"s1", "s2", "s3"}
	for _, name := range serving {
		a.put(name+".yaml", name, harness.Settings{"hooks.become_standby_from_active": a.hook("down", wait)})
	}
	a.put("quick.yaml", "quick", nil)
	a.start()
	a.waitServing("quick@a/1", "s1@a/1", "s2@a/1", "s3@a/1")
	hung := []string{"h1", "h2", "h3", "h4"}
	for _, name := range hung {
		a.put(name+".yaml", name, harness.Settings{"hooks.become_active": a.hook("hang", hang)})
	}
	a.reload()
	a.waitTakingOver(hung...)
	hanging := func() int {
		return len(slices.DeleteFunc(a.journal(), func(line string) bool { return !strings.HasSuffix(line, "hang") }))
	}
	g.Wait("two starts to hang", func() bool { return hanging() >= 2 })

	g.Must(os.Remove(a.file("quick.yaml")))
	a.reload()
	a.waitJournal("quick down.")
	if got := hanging(); got != 2 {
		t.Errorf("%d starts ran at once, and max_starts is 2", got)
	}
	a.Signal(syscall.SIGTERM)
	a.waitJournal("s1 down", "s2 down", "s3 down") // more at once than max_starts
	open()
	if code := a.WaitExit(); code != 0 {
		t.Errorf("exit status %d", code)
	}
}

func TestManyShareOneEmbeddedMember(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1, EtcdMembers: harness.None})
	a := nodes[0]
	a.Set(harness.Settings{"etcd.embedded.members": map[string]string{"a": "127.0.0.1"}, "etcd.embedded.data_dir": a.Path("etcd")})
	a.put("db.yaml", "db", nil)
	a.put("web.yaml", "web", nil)
	a.put("x.yaml", "x", harness.Settings{"etcd.embedded.data_dir": a.Path("other")})
	a.start()
	a.waitServing("db@a/1", "web@a/1")
	g.WaitLog(a.Node, "a process runs one etcd member")
	member := a.PIDs("baton-etcd")
	g.Must(os.Remove(a.file("db.yaml")))
	a.reload()
	a.waitServing("web@a/1")
	if now := a.PIDs("baton-etcd"); len(now) != 1 || !slices.Equal(now, member) {
		t.Errorf("the member was %v, and is %v", member, now)
	}
	a.Stop()
}
