package tests

import (
	"encoding/json"
	"net/http"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"baton/internal/record"
	"baton/internal/status"
	"baton/tests/harness"
)

// waitVerdicts waits until status gives the node these two verdicts, and returns its entry.
func waitVerdicts(g *harness.Group, n *harness.Node, active, standby record.Health) (found status.Member) {
	g.WaitStatus(n.Name+" to be "+string(active)+" and "+string(standby), func(s harness.Status) bool {
		var report status.Report
		g.Must(json.Unmarshal(s.Raw, &report))
		for _, m := range report.Members {
			if m.Node == n.Name {
				found = m
			}
		}
		return found.HealthActive == active && found.HealthStandby == standby
	})
	return found
}

// useCheckScript makes check.sh the node's only health check.
func useCheckScript(n *harness.Node, body string) string {
	path := n.Script("check.sh", body)
	n.Set(harness.Settings{"health.active": path, "health.standby": nil})
	return path
}

// nodeFile returns a file in the node's folder, or "" if there is none yet.
func nodeFile(n *harness.Node, name string) string {
	text, _ := os.ReadFile(n.Path(name))
	return string(text)
}

func TestHealthCommandThatStumblesHangsOrVanishes(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	a := g.Node("a")
	check := useCheckScript(a, `echo >>runs; [ $(($(wc -l <runs) % 5)) != 0 ]`)
	g.StartWithActive(a)

	runs := len(nodeFile(a, "runs"))
	g.Undisturbed(0, func() {
		g.Wait("five failures among 25 checks", func() bool { return len(nodeFile(a, "runs")) >= runs+25 })
	})

	a.Script("check.sh", "echo >>hangs; sleep 600")
	g.WaitHook(a, harness.BecomeStandby, 1)
	waitVerdicts(g, a, record.NotResponding, record.NotResponding)
	g.Wait("five checks to hang", func() bool {
		// Two may run, and one more may be dying.
		if pids := a.PIDs("sleep"); len(pids) > 3 {
			t.Fatalf("hung checks pile up: %v", pids)
		}
		return len(nodeFile(a, "hangs")) >= 5
	})

	a.Script("check.sh", "exit 0")
	g.WaitActive(a)
	g.Must(os.Remove(check))
	g.WaitReleased(a)
	if m := waitVerdicts(g, a, record.Unfit, record.Unfit); !strings.Contains(m.Note, "check.sh") {
		t.Errorf("status does not name the missing check: %q", m.Note)
	}
}

func TestHealthStatesAreToldApartAndOnlyTheFitServe(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 4, Manual: true, Settings: harness.Settings{"health.interval": "300ms"}})
	starting, unfit, silent, web := g.Nodes[0], g.Nodes[1], g.Nodes[2], g.Nodes[3]
	useCheckScript(starting, "sleep 600")
	starting.Set(harness.Settings{"health.deadman": "5m"})
	useCheckScript(unfit, "echo the disk is full; exit 1")
	silent.SetFit(false)

	var code atomic.Int32
	code.Store(http.StatusServiceUnavailable)
	listener, err := web.Host.Listen("127.0.0.1:8080")
	g.Must(err)
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(int(code.Load())) })}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { server.Close() })
	web.Set(harness.Settings{"health.active": nil, "health.active.http": "http://127.0.0.1:8080/ready", "health.standby": nil})
	g.Start()

	waitVerdicts(g, starting, record.Starting, record.Starting)
	waitVerdicts(g, unfit, record.Unfit, record.Unfit)
	waitVerdicts(g, silent, record.NotResponding, record.NotResponding)
	waitVerdicts(g, web, record.Unfit, record.Unfit)
	g.Stays(harness.HealthDeadman, "no unfit node acts", func() bool { return len(g.Hooks()) == 0 && len(g.History()) == 0 })
	wantPhrases(t, g.MustRun("status"), "NOBODY IS SERVING", "a is starting", "b is unfit", "the disk is full", "c is not responding", "503")

	code.Store(http.StatusOK)
	g.WaitActive(web)
	waitVerdicts(g, web, record.Fit, record.Fit)
	silent.SetFitness(false, true)
	waitVerdicts(g, silent, record.NotResponding, record.Fit)
	wantHookOrder(t, g.Hooks().Of(harness.BecomeActive), "d:become_active")
}

func TestHealthThatComesAndGoesMovesTheRoleEachTime(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2})
	active := g.WaitSteady()
	for range 3 {
		next, mark := g.Others(active)[0], len(g.Hooks())
		active.SetFit(false)
		g.WaitActive(next)
		active.SetFit(true)
		g.WaitSteady()
		wantHookOrder(t, roleChanges(g.Hooks()[mark:]), active.Name+":become_standby_from_active", next.Name+":become_active")
		active = next
	}
}

// The scripts have relative paths, take no arguments and read no variable, as zha's do.
func TestHealthAndHooksWrittenForZha(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, HooksOnly: true, NoHooks: true, NoHealthCheck: true,
		Settings: harness.Settings{"health.check_health": "./check_health.sh", "health.interval": 0.2, "health.deadman": 2}})
	a, b := g.Node("a"), g.Node("b")
	for _, n := range g.Nodes {
		for _, hook := range []string{"become_active", "become_standby_from_active", "become_clustered", "become_declustered", "trigger_fence"} {
			n.Script(hook+".sh", "echo "+hook+" >>ran; exit $#")
			n.Set(harness.Settings{"hooks." + hook: "./" + hook + ".sh"})
		}
	}
	waitLast := func(n *harness.Node, hook string) {
		g.Wait(hook+" on "+n.Name, func() bool { return strings.HasSuffix(nodeFile(n, "ran"), hook+"\n") })
	}
	a.Script("check_health.sh", "exit 0")
	b.Script("check_health.sh", "exit 4")
	g.Start()
	waitVerdicts(g, a, record.Unfit, record.Unfit)
	waitVerdicts(g, b, record.Unfit, record.Unfit)
	b.Script("check_health.sh", "exit 1")
	waitVerdicts(g, b, record.Unfit, record.Fit)
	a.Script("check_health.sh", "exit 2")
	waitVerdicts(g, a, record.Fit, record.Unfit)
	waitLast(a, "become_clustered")
	b.Script("check_health.sh", "exit 3")
	waitVerdicts(g, b, record.Fit, record.Fit)

	a.PowerOff()
	waitLast(b, "become_declustered")
	if ran := nodeFile(b, "ran"); !strings.HasPrefix(ran, "trigger_fence\nbecome_active\n") {
		t.Errorf("the successor ran:\n%s", ran)
	}
	b.Stop()
	waitLast(b, "become_standby_from_active")
}

func TestReloadsDiscardNoRunningCheck(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"health.deadman": "5m"}})
	a := g.Node("a")
	wait, open := g.Gate()
	useCheckScript(a, "echo >>runs; "+wait)
	a.Start()
	g.Wait("the first check", func() bool { return nodeFile(a, "runs") != "" })
	for priority := range 3 {
		a.Set(harness.Settings{"priority": priority})
		hangUp(g, a, reloadDone)
	}
	// No later check ever answers, so only the first can make the node fit.
	for _, slow := range []string{"sleep 600", "sleep 601"} {
		a.Set(harness.Settings{"health.active": slow})
		hangUp(g, a, reloadDone)
	}
	open()
	g.WaitActive(a)
}

func TestOldCheckStandsInUntilTheNewOneAnswers(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: harness.Settings{"health.deadman": "4s"}})
	a := g.Node("a")
	useCheckScript(a, "echo >>runs")
	g.StartWithActive(a)
	wait, open := g.Gate()
	g.Undisturbed(0, func() {
		a.Set(harness.Settings{"health.active": wait + "; false"})
		hangUp(g, a, reloadDone)
		runs := len(nodeFile(a, "runs"))
		g.Wait("the old check to run on", func() bool { return len(nodeFile(a, "runs")) >= runs+2 })
	})
	open()
	g.WaitReleased(a)
}
