package tests

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"baton/tests/harness"

	clientv3 "go.etcd.io/etcd/client/v3"
)

func TestCommandRunRefusesBadSettingsAndTouchesNothing(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	g.Must(os.WriteFile(a.Path("promote.sh"), []byte("#!/bin/sh\n"), 0o644))
	good := fmt.Sprintf("service: svc\nrun_dir: %s\netcd: {endpoints: %s}\nvip: {addresses: %q}\n", a.RunDir, g.Etcd.Endpoints()[0], g.Addresses[0])
	for text, phrases := range map[string][]string{
		good + "lease_tll: 5s\n": {a.ConfigFile + ":5", "lease_tll", "lease_ttl"},
		"":                       {a.ConfigFile, "empty"},
		good + "hooks:\n  become_active: ./promote.sh\n": {a.ConfigFile + ":6", "promote.sh", "chmod"},
	} {
		g.Must(os.WriteFile(a.ConfigFile, []byte(text), 0o644))
		r := a.Run("run")
		if r.Code != 2 {
			t.Errorf("want exit status 2 from %s", r)
		}
		wantPhrases(t, r.Stderr, phrases...)
	}
	files, err := os.ReadDir(a.RunDir)
	g.Must(err)
	keys, err := g.EtcdClient().Get(g.Context(), "/", clientv3.WithPrefix())
	g.Must(err)
	if len(files) > 0 || keys.Header.Revision > 1 || len(g.History()) > 0 {
		t.Errorf("touched: files %v, etcd revision %d, addresses %v", files, keys.Header.Revision, g.History())
	}
}

func TestCommandLeaderAndANodeWithNoFile(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, ManualEtcd: true, NoHooks: true})
	a := g.Node("a")
	waiter := g.Background(g.Operator, g.Command("leader", "--wait"), a.Path("waiter"))
	g.Wait("`leader --wait` to miss etcd", func() bool { return nodeFile(a, "waiter") != "" })
	g.StartEtcd()
	if r := g.Run("leader"); r.Code != 1 || r.Stdout != "" || !strings.Contains(r.Stderr, "baton run") {
		t.Errorf("want exit status 1 and the way out from %s", r)
	}
	if !waiter.Running() {
		t.Fatalf("`leader --wait` gave up: %s", nodeFile(a, "waiter"))
	}

	g.Must(os.Remove(a.ConfigFile))
	a.Env = []string{
		"BATON_SERVICE=" + harness.Service, "BATON_NODE=a", "BATON_RUN_DIR=" + a.RunDir,
		"BATON_ETCD_ENDPOINTS=" + strings.Join(g.Etcd.Endpoints(), ","), "BATON_VIP_ADDRESSES=" + g.Addresses[0].String(),
		"BATON_HOOKS_BECOME_DECLUSTERED=baton leader >" + harness.Quote(a.Path("from-hook")),
	}
	a.StartCommand(a.Command("run"))
	g.WaitActive(a)
	g.Wait("`leader --wait` to end", func() bool { return !waiter.Running() })
	if out := nodeFile(a, "waiter"); waiter.ExitCode() != 0 || !strings.HasSuffix(out, "\na\n") {
		t.Errorf("`leader --wait` exited with %d after %q", waiter.ExitCode(), out)
	}
	if out := g.MustRun("leader"); out != "a\n" {
		t.Errorf("`leader` printed %q", out)
	}
	g.Wait("the hook to reach its own service", func() bool { return nodeFile(a, "from-hook") == "a\n" })
}
