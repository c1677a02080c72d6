package harness

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"baton/internal/sim/lab"
)

// Names of a node's processes, for PIDs, Freeze, Thaw and Kill.
const (
	Supervisor = "baton"
	Guard      = "baton-guard"
)

// Node is one host of a group, and the `baton run` on it.
type Node struct {
	Name       string
	Host       *lab.Host
	Dir        string // holds the files below; hooks run here
	ConfigFile string
	RunDir     string
	LogFile    string   // the output of all its runs
	Env        []string // extra NAME=value entries for Start
	// Binary is the full path of the baton that this node runs from its next start, and for its commands. If empty, it is the usual one.
	Binary string

	g        *Group
	settings Settings
	process  *lab.Process
	health   healthSwitch
	tap      *tap // nil unless the group is Gated
}

// AddNode adds a node that is fit and not yet started.
func (g *Group) AddNode(name string) *Node {
	g.t.Helper()
	dir := filepath.Join(g.Dir, name)
	n := &Node{
		Name: name, Host: g.AddHost(name), Dir: dir, g: g, settings: Settings{},
		ConfigFile: filepath.Join(dir, "baton.yaml"), RunDir: filepath.Join(dir, "run"), LogFile: filepath.Join(dir, "baton.log"),
	}
	g.Must(os.MkdirAll(n.RunDir, 0o755), n.writeRecorder())
	n.Set(n.initialSettings())
	g.t.Cleanup(n.health.close)
	g.Must(n.health.set(n.Host, true, true))
	if g.opts.Gated {
		g.Must(n.serve())
		n.addTap()
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.Nodes = append(g.Nodes, n)
	return n
}

func (n *Node) String() string { return n.Name }

// Start runs `baton run -c FILE` with any further arguments. It does not wait.
func (n *Node) Start(args ...string) {
	n.g.t.Helper()
	n.StartCommand(n.Command(append([]string{"run", "-c", n.ConfigFile}, args...)...))
}

// Command returns a baton command for this node, to alter and give to StartCommand or Group.Exec.
func (n *Node) Command(args ...string) *exec.Cmd {
	n.g.t.Helper()
	binary := n.binary()
	cmd := exec.Command(binary, args...)
	cmd.Env = append(environWith(binary), n.Env...)
	return cmd
}

// binary returns a path that ends in "baton", since hooks look for that name and PIDs goes by it.
func (n *Node) binary() string {
	n.g.t.Helper()
	if n.Binary == "" {
		return Binary(n.g.t)
	}
	dir, err := os.MkdirTemp(n.Dir, "bin-")
	n.g.Must(err)
	link := filepath.Join(dir, Supervisor)
	n.g.Must(os.Chmod(dir, 0o755), os.Symlink(n.Binary, link))
	return link
}

// StartCommand starts cmd as the node's main process.
func (n *Node) StartCommand(cmd *exec.Cmd) {
	n.g.t.Helper()
	if n.Running() {
		n.g.t.Fatalf("%s is already running", n)
	}
	n.g.Note("%s starts", n)
	n.process = n.g.Background(n.Host, cmd, n.LogFile)
}

// Running reports whether the node's main process is alive, frozen or not.
func (n *Node) Running() bool { return n.process != nil && n.process.Running() }

// PID returns the id of the main process that was started last.
func (n *Node) PID() int { n.g.t.Helper(); return n.started().PID }

func (n *Node) started() *lab.Process {
	n.g.t.Helper()
	if n.process == nil {
		n.g.t.Fatalf("%s was never started", n)
	}
	return n.process
}

// Signal signals the main process alone.
func (n *Node) Signal(sig syscall.Signal) {
	n.g.t.Helper()
	n.g.Note("%s gets signal %d (%s)", n, sig, sig)
	n.g.Must(n.started().Signal(sig))
}

// WaitExit waits for the main process to end, and returns its exit status, or 128 plus the fatal signal.
func (n *Node) WaitExit() int {
	n.g.t.Helper()
	n.g.Wait(n.Name+" to exit", func() bool { return !n.Running() })
	return n.started().ExitCode()
}

// Stop sends SIGTERM and waits for exit status 0.
func (n *Node) Stop() {
	n.g.t.Helper()
	n.Signal(syscall.SIGTERM)
	if code := n.WaitExit(); code != 0 {
		n.g.t.Fatalf("%s exited with status %d after SIGTERM", n, code)
	}
}

// PIDs lists the host's processes: all, or those with the given names.
func (n *Node) PIDs(comms ...string) []int {
	n.g.t.Helper()
	pids, err := n.Host.PIDs(comms...)
	n.g.Must(err)
	return pids
}

// Kill sends SIGKILL to the host's processes, all or those with the given names, and waits for their end.
func (n *Node) Kill(comms ...string) {
	n.g.t.Helper()
	n.g.Note("%s is killed %s", n, strings.Join(comms, " "))
	n.g.Must(n.Host.Kill(comms...))
	if n.process != nil && !slices.Contains(n.PIDs(), n.process.PID) {
		n.WaitExit()
	}
}

// Freeze sends SIGSTOP to the host's processes, all or those with the given names.
func (n *Node) Freeze(comms ...string) {
	n.g.t.Helper()
	n.g.Note("%s is frozen %s", n, strings.Join(comms, " "))
	n.g.Must(n.Host.Freeze(comms...))
}

// Thaw undoes Freeze.
func (n *Node) Thaw(comms ...string) {
	n.g.t.Helper()
	n.g.Note("%s is thawed %s", n, strings.Join(comms, " "))
	n.g.Must(n.Host.Thaw(comms...))
}

// Cut silently drops everything to and from the host. The carrier stays.
func (n *Node) Cut() { n.g.t.Helper(); n.g.Note("%s is cut off", n); n.g.Must(n.Host.Cut()) }

// Unplug takes the carrier from the link that the floating addresses are on.
func (n *Node) Unplug() { n.g.t.Helper(); n.g.Note("%s is unplugged", n); n.g.Must(n.Host.Unplug()) }

// Heal undoes Cut and Unplug.
func (n *Node) Heal() { n.g.t.Helper(); n.g.Note("%s is reconnected", n); n.g.Must(n.Host.Heal()) }

// PowerOff is lab.Host.PowerOff, but it also tells the observer and empties run_dir and the gate, as a reboot does.
func (n *Node) PowerOff() {
	n.g.t.Helper()
	n.g.Must(n.powerOff())
	if n.process != nil {
		n.WaitExit()
	}
}

func (n *Node) powerOff() error {
	// Before, since a quick successor may start while the killing goes on; and
	// after, since the node may have begun a hook in between.
	off := entry{kind: kindPowerOff, node: n.Name}
	err := errors.Join(n.g.append(off), n.Host.PowerOff(), n.g.append(off), os.RemoveAll(n.RunDir), os.Mkdir(n.RunDir, 0o755))
	if n.g.opts.Gated {
		err = errors.Join(err, n.flushRuleset())
	}
	return err
}

// PowerOn brings the host back. Start then runs baton again.
func (n *Node) PowerOn() {
	n.g.t.Helper()
	n.g.Note("%s is powered on", n)
	n.g.Must(n.Host.PowerOn())
}

// Log returns all that the node's runs have printed.
func (n *Node) Log() string {
	text, _ := os.ReadFile(n.LogFile) // there is none before the first start
	return string(text)
}

// Holds reports whether the kernel has every floating address on this host.
func (n *Node) Holds() bool {
	n.g.t.Helper()
	history := n.g.History()
	for _, addr := range n.g.Addresses {
		if !slices.Contains(history.Holders(addr), n.Name) {
			return false
		}
	}
	return len(n.g.Addresses) > 0
}

// Path returns the path of a file in the node's folder.
func (n *Node) Path(name string) string { return filepath.Join(n.Dir, name) }

// Script writes or replaces an executable shell script in the node's folder, and returns its path.
func (n *Node) Script(name, body string) string {
	n.g.t.Helper()
	n.g.Must(replaceFile(n.Path(name), "#!/bin/sh\n"+body+"\n", 0o755))
	return n.Path(name)
}
