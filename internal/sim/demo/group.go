package demo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"baton/internal/core"
	"baton/internal/sim/lab"
	"baton/internal/status"
	"baton/internal/sys/clock"
)

const fenceWait = "250ms"

// settings are baton's defaults, but for fence.wait. That defaults to the ten
// seconds that a demotion hook may take, and these hooks take milliseconds.
const settings = `service: demo
node: %[1]s
run_dir: run-%[1]s
hooks:
  become_active: ` + hookScript + `
  become_standby_from_active: ` + hookScript + `
fence:
  wait: ` + fenceWait + `
`

const (
	pollEvery       = 20 * time.Millisecond
	pollStatusEvery = 200 * time.Millisecond // each poll is a process
	stopLimit       = 2 * time.Second
)

// group is the three `baton run` processes, and what has been seen of them.
type group struct {
	site     site
	binary   string
	nodes    map[string]*lab.Process
	hooks    *hookLog
	timeline *timeline

	shownHooks, shownAddresses int
}

func newGroup(where site, out io.Writer) (*group, error) {
	binary, err := os.Executable()
	if err != nil {
		return nil, err
	}
	hooks, err := newHookLog(where.dir())
	if err != nil {
		return nil, err
	}
	return &group{
		site: where, binary: binary, nodes: map[string]*lab.Process{}, hooks: hooks,
		timeline: &timeline{out: out, start: time.Now()},
	}, nil
}

func (g *group) path(node, extension string) string {
	return filepath.Join(g.site.dir(), node+extension)
}

// command has a bare environment: a BATON_ variable of the user's could point it at a real group.
func (g *group) command(node string, args ...string) (*exec.Cmd, error) {
	file := g.path(node, ".yaml")
	cmd := exec.Command(g.binary, append(args, "-c", file)...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	return cmd, os.WriteFile(file, []byte(fmt.Sprintf(settings, node)+g.site.settings(node)), 0o600)
}

func (g *group) startNode(name string) error {
	cmd, err := g.command(name, "run")
	if err != nil {
		return err
	}
	log, err := os.OpenFile(g.path(name, ".log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	process, err := g.site.run(name, cmd)
	if err == nil {
		g.nodes[name] = process
	}
	return err
}

func (g *group) status(ctx context.Context) (s status.Report, err error) {
	cmd, err := g.command(onlooker, "status", "--json")
	if err != nil {
		return s, err
	}
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	process, err := g.site.run(onlooker, cmd)
	if err != nil {
		return s, err
	}
	defer context.AfterFunc(ctx, func() { _ = process.Signal(syscall.SIGKILL) })()
	if code := process.ExitCode(); json.Unmarshal([]byte(stdout.String()), &s) != nil {
		return s, fmt.Errorf("`baton status` exited with status %d: %s", code, strings.TrimSpace(stderr.String()))
	}
	return s, nil
}

// awaitSteady waits for an active node that serves and two standbys, and returns the active one.
func (g *group) awaitSteady(ctx context.Context) (active string, err error) {
	var standbys []string
	var asked time.Time
	var statusErr, died error
	err = g.await(ctx, "an active node with two standbys", func() bool {
		for name, process := range g.nodes {
			if !process.Running() {
				died = fmt.Errorf("node %s exited with status %d", name, process.ExitCode())
				return true
			}
		}
		if time.Since(asked) < pollStatusEvery {
			return false
		}
		var s status.Report
		s, statusErr = g.status(ctx)
		asked, active, standbys = time.Now(), s.Active, nil
		for _, m := range s.Members {
			if m.Role == core.RoleStandby && m.FitStandby && m.Witness == g.site.hasWitnesses() {
				standbys = append(standbys, m.Node)
			}
		}
		return active != "" && len(standbys) == len(nodeNames)-1 && g.site.serves(active)
	})
	if err != nil || died != nil {
		return "", errors.Join(err, died, statusErr)
	}
	g.timeline.add(time.Now(), "", other, "%s is active; %s are standbys", active, strings.Join(standbys, " and "))
	return active, nil
}

// await polls for a condition, and keeps the timeline flowing meanwhile.
func (g *group) await(ctx context.Context, what string, holds func() bool) error {
	for {
		done := holds()
		if err := g.collect(); err != nil || done {
			return err
		}
		g.timeline.flush(time.Now().Add(-settleTime))
		if !clock.Sleep(ctx, pollEvery) {
			return fmt.Errorf("the demo's %s ran out while it waited for %s", limit, what)
		}
	}
}

// collect puts new hook and address events on the timeline.
func (g *group) collect() error {
	hooks := g.hooks.events()
	for _, e := range hooks[g.shownHooks:] {
		what := demotes
		if e.hook == promotion {
			what = promotes
		}
		g.timeline.add(e.time, e.node, what, "runs %s", e.hook)
	}
	g.shownHooks = len(hooks)
	history, err := g.site.addresses()
	if err != nil {
		return err
	}
	for _, e := range history[g.shownAddresses:] {
		if e.Added {
			g.timeline.add(e.Time, e.Host, raises, "raises %s", e.Addr)
		} else {
			g.timeline.add(e.Time, e.Host, drops, "drops %s", e.Addr)
		}
	}
	g.shownAddresses = len(history)
	return nil
}

func (g *group) brokenPromises() error {
	history, err := g.site.addresses()
	for _, o := range history.Overlaps() {
		err = errors.Join(err, fmt.Errorf("promise broken: %s both held %s, for %s", strings.Join(o.Hosts, " and "), o.Addr, brief(o.Duration())))
	}
	return errors.Join(err, twoActive(g.hooks.events()))
}

func (g *group) printLogs(out io.Writer) {
	const tail = 3000
	for _, name := range nodeNames {
		if text, _ := os.ReadFile(g.path(name, ".log")); len(text) > 0 {
			fmt.Fprintf(out, "\nThe end of the log of %s:\n%s", name, text[max(len(text)-tail, 0):])
		}
	}
}

// close asks first, so that each node takes its guard and hooks with it.
func (g *group) close() error {
	var errs []error
	for name, process := range g.nodes {
		errs = append(errs, g.site.setCut(name, false), process.Signal(syscall.SIGTERM))
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopLimit)
	defer cancel()
	for _, process := range g.nodes {
		select {
		case <-process.Done():
		case <-ctx.Done():
			// The session's process group: the node, and whatever it has not moved out.
			_ = syscall.Kill(-process.PID, syscall.SIGKILL)
			<-process.Done()
		}
	}
	g.hooks.close()
	return errors.Join(append(errs, g.site.close())...)
}
