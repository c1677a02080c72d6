package harness

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"baton/internal/sim/lab"
)

// Result is how a command ended.
type Result struct {
	Args           []string
	Stdout, Stderr string
	Code           int // the exit status, or 128 plus the fatal signal
}

func (r Result) String() string {
	return fmt.Sprintf("%s: exit status %d\n%s%s", strings.Join(r.Args, " "), r.Code, r.Stdout, r.Stderr)
}

// Command returns a baton command that finds the group through BATON_CONFIG, for Exec or Background.
func (g *Group) Command(args ...string) *exec.Cmd {
	g.t.Helper()
	cmd := exec.Command(Binary(g.t), args...)
	cmd.Env = append(Environ(g.t), "BATON_CONFIG="+g.OperatorConfigFile())
	return cmd
}

// Run runs a baton command on the operator's host, and waits for it.
func (g *Group) Run(args ...string) Result {
	g.t.Helper()
	g.announce(args)
	return g.Exec(g.Operator, g.Command(args...))
}

// MustRun is Run for a command that has to succeed. It returns the standard output.
func (g *Group) MustRun(args ...string) string {
	g.t.Helper()
	result := g.Run(args...)
	if result.Code != 0 {
		g.t.Fatalf("%s", result)
	}
	return result.Stdout
}

// Run runs a baton command on the node's host, with the node's file, and waits for it.
func (n *Node) Run(args ...string) Result {
	n.g.t.Helper()
	n.g.announce(args)
	cmd := n.Command(args...)
	cmd.Env = append(cmd.Env, "BATON_CONFIG="+n.ConfigFile)
	return n.g.Exec(n.Host, cmd)
}

// announce comes before the command, because a successor may start before it returns.
func (g *Group) announce(args []string) {
	g.t.Helper()
	if slices.Contains(args, "status") {
		return
	}
	g.Note("baton %s", strings.Join(args, " "))
	if slices.Contains(args, "fence") && slices.Contains(args, "--confirm") {
		for _, arg := range args {
			if n := g.find(arg); n != nil {
				n.Vouch()
			}
		}
	}
}

// Exec runs any command on any host, and waits for it for at most g.Timeout.
func (g *Group) Exec(h *lab.Host, cmd *exec.Cmd) Result {
	g.t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	cmd.WaitDelay = 5 * time.Second // a daemon that it starts may keep the pipes open
	process, err := h.Start(cmd)
	g.Must(err)
	timeout := time.AfterFunc(g.Timeout, func() { _ = process.Signal(syscall.SIGKILL) })
	code := process.ExitCode()
	result := Result{Args: cmd.Args, Stdout: stdout.String(), Stderr: stderr.String(), Code: code}
	if !timeout.Stop() {
		g.t.Fatalf("still running after %s, and killed: %s", g.Timeout, result)
	}
	return result
}

// Background starts any command on any host. Output that cmd does not send
// elsewhere is appended to logFile, which a failed test prints.
func (g *Group) Background(h *lab.Host, cmd *exec.Cmd, logFile string) *lab.Process {
	g.t.Helper()
	log, err := os.OpenFile(logFile, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	g.Must(err)
	defer log.Close()
	if cmd.Stdout == nil {
		cmd.Stdout = log
	}
	if cmd.Stderr == nil {
		cmd.Stderr = log
	}
	process, err := h.Start(cmd)
	g.Must(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	if !slices.Contains(g.logFiles, logFile) {
		g.logFiles = append(g.logFiles, logFile)
	}
	return process
}

// Status is the documented part of `baton status --json`.
type Status struct {
	Service   string   `json:"service"`
	Active    string   `json:"active"`
	Term      uint64   `json:"term"`
	State     string   `json:"state"`
	Clustered bool     `json:"clustered"`
	Paused    bool     `json:"paused"`
	Blocked   string   `json:"blocked"`
	Members   []Member `json:"members"`

	Raw []byte `json:"-"` // all of it, for json.Unmarshal
}

// Member is one node in a Status.
type Member struct {
	Node       string `json:"node"`
	Role       string `json:"role"`
	FitActive  bool   `json:"fit_active"`
	FitStandby bool   `json:"fit_standby"`
	InSync     bool   `json:"in_sync"`
	Witness    bool   `json:"witness"`
	Note       string `json:"note"`
}

// Member returns the node's entry, or a zero one if it has none.
func (s Status) Member(n *Node) Member {
	if i := slices.IndexFunc(s.Members, func(m Member) bool { return m.Node == n.Name }); i >= 0 {
		return s.Members[i]
	}
	return Member{}
}

func (s Status) String() string { return string(s.Raw) }

// Status runs `baton status --json` on the operator's host.
func (g *Group) Status() Status {
	g.t.Helper()
	status, err := g.TryStatus()
	g.Must(err)
	return status
}

// TryStatus is Status for times when etcd may be away. The exit status counts
// for nothing as long as a status is printed.
func (g *Group) TryStatus() (Status, error) {
	g.t.Helper()
	result := g.Run("status", "--json")
	status := Status{Raw: []byte(result.Stdout)}
	if err := json.Unmarshal(status.Raw, &status); err != nil {
		return Status{}, fmt.Errorf("no status (%w) from %s", err, result)
	}
	return status, nil
}
