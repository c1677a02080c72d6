package ocf

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"baton/hooks"
	"baton/internal/sys/printable"
)

// The exit codes that are no plain failure.
const (
	codeSuccess    = 0
	codeNotRunning = 7
	codeDegraded   = 190
)

var codeMeanings = map[int]string{
	1: "error", 2: "a parameter is wrong for this host", 3: "the agent lacks this action", 4: "insufficient privileges",
	5: "something is not installed", 6: "the parameters are wrong", codeNotRunning: "not running",
	8: "promoted", 9: "failed while promoted", codeDegraded: "degraded", 191: "degraded while promoted",
}

const reasonPrefix = "ocf-exit-reason:"

// checkLevel is the one parameter that no metadata lists. It chooses a deeper check.
const checkLevel = "OCF_CHECK_LEVEL"

// call is one run of the agent.
type call struct {
	action   string
	stateDir string
	interval time.Duration // above 0 for a check of a running step
}

// outcome is how a call ended.
type outcome struct {
	hooks.Result
	action string
	words  string // the agent's own reason, or else its last line, without secrets
}

func (a agent) run(ctx context.Context, c call) outcome {
	var said transcript
	changes := c.action == actionStart || c.action == actionStop
	result := a.host.Run(ctx, hooks.Spec{
		Command: hooks.Command{Argv: []string{path(a.step.Agent), c.action}},
		Env:     a.environment(ctx, c), OnLine: said.add, KillLeftovers: !changes,
		CaptureStdout: c.action == actionMetadata, StdoutLimit: maxMetadata,
	})
	if result.Cancelled && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		result.Cancelled, result.TimedOut = false, true
	}
	result.LastWords = "" // it may be cut in the middle of a secret
	return outcome{Result: result, action: c.action, words: printable.Clean(a.step.Hide(said.reason()), hooks.MaxLastWords)}
}

// environment carries the parameters, so that none is among the arguments, which every user can read.
func (a agent) environment(ctx context.Context, c call) []string {
	env := []string{
		"OCF_ROOT=" + root(), "OCF_RA_VERSION_MAJOR=1", "OCF_RA_VERSION_MINOR=1",
		"OCF_RESOURCE_PROVIDER=" + a.step.Agent.Provider, "OCF_RESOURCE_TYPE=" + a.step.Agent.Type,
		"OCF_RESOURCE_INSTANCE=" + a.instance(), "OCF_EXIT_REASON_PREFIX=" + reasonPrefix,
	}
	if c.action == actionMetadata {
		return env // some agents print a parameter's value into their XML, unescaped
	}
	env = append(env, "HA_RSCTMP="+c.stateDir, "OCF_RESKEY_CRM_meta_on_node="+a.host.Node, "OCF_RESKEY_CRM_meta_interval="+milliseconds(c.interval))
	if deadline, ok := ctx.Deadline(); ok {
		// Agents cut this to whole seconds, and 59.999 should count as 60.
		env = append(env, "OCF_RESKEY_CRM_meta_timeout="+milliseconds(max(time.Until(deadline).Round(100*time.Millisecond), time.Millisecond)))
	}
	for _, name := range slices.Sorted(maps.Keys(a.step.Params)) {
		env = append(env, "OCF_RESKEY_"+name+"="+a.step.Params[name])
	}
	if level, ok := a.step.Params[checkLevel]; ok {
		env = append(env, checkLevel+"="+level)
	}
	return env
}

// instance names the agent's files, so it must never change. Doubling keeps a_b with c apart from a with b_c.
func (a agent) instance() string {
	return strings.ReplaceAll(a.host.Service, "_", "__") + "_" + a.step.Name
}

func milliseconds(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }

func (o outcome) is(code int) bool { return o.Exited() && o.ExitCode == code && !o.Survivors }

func (o outcome) err() error {
	if o.is(codeSuccess) {
		return nil
	}
	return errors.New(o.String())
}

func (o outcome) String() string {
	text := o.action + ": " + o.Result.String()
	if meaning := codeMeanings[o.ExitCode]; meaning != "" && o.is(o.ExitCode) {
		text += " (" + meaning + ")"
	}
	if o.words != "" {
		text += fmt.Sprintf(`: "%s"`, o.words)
	}
	return text
}

// transcript picks the cause out of an agent's output. Lines may still arrive after the run.
type transcript struct {
	mu             sync.Mutex
	declared, last string
}

func (t *transcript) add(line string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last = line
	// Standard output shares the pipe, and may have left a line unfinished.
	if _, reason, found := strings.Cut(line, reasonPrefix); found {
		t.declared = strings.TrimSpace(reason)
	}
}

func (t *transcript) reason() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.declared != "" {
		return t.declared
	}
	return t.last
}
