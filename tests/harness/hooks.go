package harness

import (
	"bufio"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Hook is the name of a hook, as in the configuration.
type Hook string

// The first five are configured in every group. For the others, set
// "hooks.NAME" to Node.HookCommand.
const (
	BecomeActive      Hook = "become_active"
	BecomeStandby     Hook = "become_standby_from_active"
	BecomeClustered   Hook = "become_clustered"
	BecomeDeclustered Hook = "become_declustered"
	TriggerFence      Hook = "trigger_fence"
	Restart           Hook = "restart"
	SelfFence         Hook = "self_fence"
	DataChanged       Hook = "data_changed"
)

// recordedEnv is what the hook log keeps of a hook's environment.
var recordedEnv = []string{
	"BATON_HOOK", "BATON_SERVICE", "BATON_NODE", "BATON_ROLE", "BATON_TERM", "BATON_REASON", "BATON_VIPS",
	"BATON_ACTIVE", "BATON_PREVIOUS", "BATON_FENCE_TARGET", "BATON_STANDBYS", "BATON_CONFIG", "NOTIFY_SOCKET",
}

// recorder is every hook of a node. Each entry is one appending write, so the
// log's order is the true one. A hook that is killed leaves no end.
const recorder = `harness_hook=$1
harness_record() {
	harness_entry=$(printf '%%s\037' "$1" "$(date +%%s%%N)" %[1]s "$harness_hook" $$ "$2" %[2]s)
	printf '%%s\036\n' "$harness_entry" >>%[3]s
}
harness_record begin 0
trap 'harness_record end $?' EXIT
trap 'trap - EXIT; exit 143' TERM
if [ -e %[4]s/"$harness_hook".sh ]; then . %[4]s/"$harness_hook".sh; fi
`

func (n *Node) writeRecorder() error {
	var env []string
	for _, name := range recordedEnv {
		env = append(env, fmt.Sprintf(`"${%[1]s+%[1]s=}${%[1]s-}"`, name))
	}
	script := fmt.Sprintf(recorder, Quote(n.Name), strings.Join(env, " "), Quote(n.g.hookLog()), Quote(n.Dir))
	return replaceFile(n.Path("recorder.sh"), script, 0o644)
}

// HookCommand returns the argv that runs a hook through the recorder.
func (n *Node) HookCommand(hook Hook) []string {
	return []string{"/bin/sh", n.Path("recorder.sh"), string(hook)}
}

// SetHook sets what a hook does from its next run on, between its begin and its
// end in the log: shell text such as "exit 3" or "sleep 600". At first, and with
// "", it does nothing and succeeds. The text must not exec, or trap EXIT.
func (n *Node) SetHook(hook Hook, script string) {
	n.g.t.Helper()
	n.g.Note("%s: %s is now %q", n, hook, script)
	n.g.Must(replaceFile(n.Path(string(hook)+".sh"), script+"\n", 0o644))
}

// SetHook is Node.SetHook for every node.
func (g *Group) SetHook(hook Hook, script string) {
	g.t.Helper()
	for _, n := range g.Nodes {
		n.SetHook(hook, script)
	}
}

// Gate returns shell text for SetHook that waits, and the function that lets it go on for good.
func (g *Group) Gate() (script string, open func()) {
	g.t.Helper()
	dir, err := os.MkdirTemp(g.Dir, "gate-")
	g.Must(err)
	return fmt.Sprintf("while [ -d %s ]; do sleep 0.05; done", Quote(dir)), func() { g.Must(os.RemoveAll(dir)) }
}

// PowerSwitch returns shell text for TriggerFence that really powers its target
// off. The default hook only claims to have done so.
func (g *Group) PowerSwitch() string {
	g.t.Helper()
	dir := filepath.Join(g.Dir, "power-switch")
	path := filepath.Join(dir, "requests")
	g.powerOnce.Do(func() {
		g.Must(os.Mkdir(dir, 0o777), os.Chmod(dir, 0o777), syscall.Mkfifo(path, 0o666), os.Chmod(path, 0o666)) // a node may run as another user
		requests, err := os.OpenFile(path, os.O_RDWR, 0)
		g.Must(err)
		done := make(chan struct{})
		g.t.Cleanup(func() { requests.Close(); <-done })
		go func() {
			defer close(done)
			for lines := bufio.NewScanner(requests); lines.Scan(); {
				g.servePowerSwitch(lines.Text())
			}
		}()
	})
	return fmt.Sprintf(`request=$(mktemp %[1]s.XXXXXX) && echo "$BATON_FENCE_TARGET $request" >%[1]s || exit; `+
		`while [ -e "$request" ]; do sleep 0.02; done`, Quote(path))
}

func (g *Group) servePowerSwitch(line string) {
	target, request, _ := strings.Cut(line, " ")
	n := g.find(target)
	if n == nil {
		g.t.Errorf("trigger_fence ran for %q, which is no node", target)
	} else if err := n.powerOff(); err != nil {
		g.t.Errorf("fence %s: %v", n, err)
	} else {
		_ = os.Remove(request) // if it stays, the hook times out
	}
}

// HookRun is one run of a hook.
type HookRun struct {
	Node string
	Hook Hook
	Env  map[string]string // the BATON_* variables and NOTIFY_SOCKET, where set
	PID  int

	Begin, End time.Time
	// BeginSeq and EndSeq are places in the hook log: compare these, not the times, for order.
	BeginSeq, EndSeq int
	Ended            bool // false while it runs, and for ever if it was killed
	Status           int
}

// OK reports whether the hook has succeeded.
func (r HookRun) OK() bool { return r.Ended && r.Status == 0 }

func (r HookRun) String() string { return r.Node + ":" + string(r.Hook) }

// HookRuns are in the order in which they began.
type HookRuns []HookRun

// Where returns the runs that keep accepts.
func (runs HookRuns) Where(keep func(HookRun) bool) HookRuns {
	return slices.DeleteFunc(slices.Clone(runs), func(r HookRun) bool { return !keep(r) })
}

// Of returns the runs of the given hooks.
func (runs HookRuns) Of(hooks ...Hook) HookRuns {
	return runs.Where(func(r HookRun) bool { return slices.Contains(hooks, r.Hook) })
}

// On returns the runs on one node.
func (runs HookRuns) On(n *Node) HookRuns {
	return runs.Where(func(r HookRun) bool { return r.Node == n.Name })
}

// Names writes the runs briefly, for comparing: "a:become_active".
func (runs HookRuns) Names() []string {
	names := make([]string, len(runs))
	for i, r := range runs {
		names[i] = r.String()
	}
	return names
}

// Hooks returns every hook run so far. The list only grows, so g.Hooks()[mark:]
// is what began since mark := len(g.Hooks()).
func (g *Group) Hooks() HookRuns {
	g.t.Helper()
	entries, err := g.entries()
	g.Must(err)
	var runs HookRuns
	running := map[int]int{} // from process id to place in runs
	for seq, e := range entries {
		switch e.kind {
		case kindBegin:
			running[e.pid] = len(runs)
			runs = append(runs, HookRun{Node: e.node, Hook: Hook(e.text), Env: e.env, PID: e.pid, Begin: e.time, BeginSeq: seq})
		case kindEnd:
			r := &runs[running[e.pid]]
			r.End, r.EndSeq, r.Ended, r.Status = e.time, seq, true, e.status
		}
	}
	return runs
}
