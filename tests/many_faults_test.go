//go:build long || system

package tests

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// pastFarewell is longer than a process that exits waits for etcd.
const pastFarewell = 4 * time.Second

// removeDuringOutage has a serve db and web, with b standing by for db, and removes a's db while etcd is away.
func removeDuringOutage(t *testing.T) (g *harness.Group, a, b folderNode) {
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 2, Settings: harness.Settings{"heartbeat.listen": "off", "lease_ttl": "1m"}})
	a, b = nodes[0], nodes[1]
	a.put("db.yaml", "db", nil)
	a.put("web.yaml", "web", nil)
	b.put("db.yaml", "db", nil)
	a.start()
	a.waitServing("db@a/1", "web@a/1")
	g.StopEtcd()
	g.Must(os.Remove(a.file("db.yaml")))
	a.reload()
	a.waitJournal("db down.")
	g.Stays(pastFarewell, "a runs on", a.Running)
	return g, a, b
}

func TestManyWithdrawARemovedServiceAfterAnOutage(t *testing.T) {
	t.Parallel()
	t.Run("a standby takes over", func(t *testing.T) {
		t.Parallel()
		g, a, b := removeDuringOutage(t)
		g.StartEtcd()
		b.start()
		a.waitServing("db@b/2", "web@a/1")
		g.Wait("a's key to go", func() bool { return keysUnder(g, "/baton/db/members/a") == 0 })
	})
	t.Run("the file comes back", func(t *testing.T) {
		t.Parallel()
		g, a, _ := removeDuringOutage(t)
		a.put("db.yaml", "db", nil)
		a.reload()
		g.StartEtcd()
		a.waitServing("db@a/2", "web@a/1")
		wantResult(t, a.baton("history", "--json", "--service", "db"), 0, `"state": "released"`)
	})
	t.Run("the file comes back with another etcd", func(t *testing.T) {
		t.Parallel()
		g, a, _ := removeDuringOutage(t)
		a.put("db.yaml", "db", harness.Settings{
			"etcd.endpoints": nil, "etcd.embedded.members": map[string]string{"a": "127.0.0.1"}, "etcd.embedded.data_dir": a.Path("etcd"),
		})
		a.reload()
		g.Wait("db to serve again", func() bool { return a.baton("ping", "--active", "--service", "db").Code == 0 })
		g.StartEtcd()
		g.Wait("its old keys to go", func() bool { return keysUnder(g, "/baton/db/members/")+keysUnder(g, "/baton/db/leader") == 0 })
	})
	t.Run("the process is stopped", func(t *testing.T) {
		t.Parallel()
		_, a, _ := removeDuringOutage(t)
		a.Stop()
		a.waitJournal("web down.")
	})
}

// The service leaves its term frozen, and so ends without giving up its lock.
func TestManyLeaveNoKeyOfAnEndedServiceOnTheirLease(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	a.put("db.yaml", "db", harness.Settings{"on_shutdown": "freeze"})
	a.put("web.yaml", "web", nil)
	a.start()
	a.waitServing("db@a/1", "web@a/1")
	g.Must(os.Remove(a.file("db.yaml")))
	a.reload()
	g.Wait("db's leased keys to go", func() bool { return keysUnder(g, "/baton/db/members/")+keysUnder(g, "/baton/db/leader") == 0 })
	a.put("db.yaml", "db", nil)
	a.reload()
	a.waitServing("db@a/2", "web@a/1")
	if journal := a.journal(); len(journal) != 4 {
		t.Errorf("want two starts and nothing else, got %q", journal)
	}
}

func TestManyOutliveAHungDisk(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	start := func(t *testing.T) (*harness.Group, folderNode) {
		t.Parallel()
		g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
		a := nodes[0]
		a.put("db.yaml", "db", nil)
		a.put("web.yaml", "web", nil)
		g.Must(os.Mkdir(a.Path("disk"), 0o755), os.Rename(a.file("db.yaml"), a.Path("disk/db.yaml")), os.Symlink(a.Path("disk/db.yaml"), a.file("db.yaml")))
		a.start()
		a.waitServing("db@a/1", "web@a/1")
		return g, a
	}
	t.Run("under one file", func(t *testing.T) {
		g, a := start(t)
		g.Hang(a.Path("disk"))
		g.Must(os.Remove(a.file("web.yaml")))
		a.reload()
		a.waitJournal("web down.")
		a.put("mail.yaml", "mail", nil)
		a.reload()
		a.waitJournal("mail up.")
		if slices.Contains(a.journal(), "db down") || !strings.Contains(a.Log(), "a disk has not answered") {
			t.Errorf("want db to serve on, and the cause in the log; the journal is %q", a.journal())
		}
	})
	t.Run("under the folder", func(t *testing.T) {
		g, a := start(t)
		release := g.Hang(a.dir)
		a.reload()
		release()
		a.put("mail.yaml", "mail", nil)
		a.reload()
		a.waitServing("db@a/1", "mail@a/1", "web@a/1")
	})
	t.Run("under a new service's run_dir", func(t *testing.T) {
		g, a := start(t)
		g.Hang(a.Path("other"))
		a.put("aaa.yaml", "aaa", harness.Settings{"run_dir": a.Path("other/run")})
		a.Set(harness.Settings{"run_dir": a.RunDir})
		a.put("mail.yaml", "mail", nil)
		a.reload()
		a.waitJournal("mail up.")
		a.Signal(syscall.SIGTERM)
		a.waitJournal("db down.", "mail down.", "web down.")
		a.WaitExit()
	})
}

func TestManyPassAnAddressOnByReloadButNeverShareOne(t *testing.T) {
	t.Parallel()
	g, nodes := newFolderGroup(t, harness.Options{Nodes: 1})
	a := nodes[0]
	with := func(indexes ...int) harness.Settings {
		var list []string
		for _, i := range indexes {
			list = append(list, lab.Floating4(i).String())
		}
		return harness.Settings{"vip.addresses": list}
	}
	a.put("db.yaml", "db", with(0))
	a.put("web.yaml", "web", with(1, 2))
	a.start()
	a.waitServing("db@a/1", "web@a/1")

	a.put("db.yaml", "db", with(0, 2))
	a.reload()
	g.WaitLog(a.Node, "web.yaml already has the address "+lab.Floating4(2).String())

	// db gains what web gives up, and a newcomer cannot have it.
	a.put("web.yaml", "web", with(1))
	a.put("mail.yaml", "mail", with(2))
	a.reload()
	g.WaitLog(a.Node, "db.yaml already has the address "+lab.Floating4(2).String())
	g.WaitAnswer(g.StartClient(lab.Floating4(2)), a.Node)
	a.waitServing("db@a/1", "web@a/1")
}
