package harness

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.yaml.in/yaml/v3"
)

// Settings are lines of a configuration file, by dotted key:
//
//	Settings{"failover_timeout": "300ms", "vip.probe": false, "health.active.http": url}
//
// A value is anything that YAML can write. A key replaces all earlier keys
// above and below it, and a nil value only removes them.
type Settings map[string]any

// The timings of a group without Options.DefaultTimings: short, yet long enough for a busy machine.
const (
	LeaseTTL        = 2 * time.Second
	FailoverTimeout = 1500 * time.Millisecond
	HealthInterval  = 100 * time.Millisecond
	HealthDeadman   = 1500 * time.Millisecond
	ClusterDeadman  = time.Second
)

// ElectionLeaseTTL is for a group whose active must outlast the loss of etcd's
// leader. An election takes 1 to 2 s, and as long again after a split vote,
// so under LeaseTTL the active would retire now and then, as it should.
const ElectionLeaseTTL = 8 * time.Second

// RoomyTimings are for a test that fails if a witness is dropped, or a host is
// late with its deadline. A stall of 450 ms does the first under the short timings, and one of 150 ms the second.
func RoomyTimings() Settings { return Settings{"failover_timeout": "5s", "lease_ttl": "5s"} }

func (s Settings) apply(changes Settings) {
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		maps.DeleteFunc(s, func(old string, _ any) bool {
			return old == key || strings.HasPrefix(old, key+".") || strings.HasPrefix(key, old+".")
		})
		if changes[key] != nil {
			s[key] = changes[key]
		}
	}
}

func (s Settings) yaml() ([]byte, error) {
	root := map[string]any{}
	for key, value := range s {
		parts, section := strings.Split(key, "."), root
		for _, part := range parts[:len(parts)-1] {
			inner, ok := section[part].(map[string]any)
			if !ok {
				inner = map[string]any{}
				section[part] = inner
			}
			section = inner
		}
		section[parts[len(parts)-1]] = value
	}
	return yaml.Marshal(root)
}

// reach returns the settings that every command needs to find the group.
func (g *Group) reach() Settings {
	s := Settings{"service": Service}
	if g.Etcd != nil {
		s["etcd.endpoints"] = g.Etcd.Endpoints()
	}
	return s
}

func (n *Node) initialSettings() Settings {
	opts, s := n.g.opts, n.g.reach()
	s.apply(Settings{"node": n.Name, "run_dir": n.RunDir})
	if len(n.g.Addresses) > 0 {
		s["vip.addresses"] = n.g.Addresses
	}
	if !opts.DefaultTimings {
		s.apply(Settings{
			"lease_ttl": LeaseTTL, "failover_timeout": FailoverTimeout, "cluster_deadman": ClusterDeadman,
			"health.interval": HealthInterval, "health.deadman": HealthDeadman,
		})
	}
	if !opts.NoHealthCheck {
		s.apply(Settings{"health.active.tcp": activeCheck, "health.standby.tcp": standbyCheck})
	}
	for _, hook := range []Hook{BecomeActive, BecomeStandby, BecomeClustered, BecomeDeclustered, TriggerFence} {
		if !opts.NoHooks && (hook != TriggerFence || !opts.TimingOnlyFencing && !opts.Gated) {
			s["hooks."+string(hook)+".run"] = n.HookCommand(hook)
		}
	}
	if opts.Gated {
		s["fence.ports"] = []string{fmt.Sprint(TCPPort), fmt.Sprint(UDPPort, "/udp")}
	}
	s.apply(opts.Settings)
	s.apply(opts.NodeSettings[n.Name])
	return s
}

// Set changes the node's file. A running node needs SIGHUP or a restart to see it.
func (n *Node) Set(changes Settings) {
	n.g.t.Helper()
	n.settings.apply(changes)
	n.g.writeSettings(n.ConfigFile, n.settings)
}

// Settings returns a copy of what the node's file says.
func (n *Node) Settings() Settings { return maps.Clone(n.settings) }

// Set is Node.Set for every node.
func (g *Group) Set(changes Settings) {
	g.t.Helper()
	for _, n := range g.Nodes {
		n.Set(changes)
	}
}

// SetOperator writes the file that Run uses: the service, the etcd settings of
// Options, and these changes.
func (g *Group) SetOperator(changes Settings) {
	g.t.Helper()
	s, shared := g.reach(), maps.Clone(g.opts.Settings)
	maps.DeleteFunc(shared, func(key string, _ any) bool { return key != "service" && !strings.HasPrefix(key, "etcd") })
	s.apply(shared)
	s.apply(changes)
	g.writeSettings(g.OperatorConfigFile(), s)
}

// OperatorConfigFile is the file that Run uses.
func (g *Group) OperatorConfigFile() string { return filepath.Join(g.Dir, "operator.yaml") }

func (g *Group) writeSettings(path string, s Settings) {
	g.t.Helper()
	text, err := s.yaml()
	g.Must(err)
	g.Must(replaceFile(path, string(text), 0o644))
}

// CopyScripts copies a folder whose files can be run at once: see replaceFile.
func CopyScripts(to, from string) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.CopyFS(to, os.DirFS(from))
}

// replaceFile is atomic, so that a running node never reads half a file.
func replaceFile(path, text string, mode os.FileMode) error {
	// A child forked meanwhile would hold the file open, and running it would fail with ETXTBSY.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(path+".new", []byte(text), mode); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// Quote makes text one word for the shell.
func Quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
