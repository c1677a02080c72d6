package guard

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"baton/internal/config"
	"baton/internal/record"
	"baton/internal/sys/hostlock"
)

const (
	frozenSuffix = ".frozen"
	maxMarkBytes = 1 << 20
)

// FrozenMark tells the next instance on this host of a term that was left frozen.
// Its first line is the term and the boot, which is all that older releases write and read.
type FrozenMark struct {
	Files Files
	Term  uint64 // 0 if there is no mark
	// Detailed is false for an older release's mark. Holding then has only the names.
	Detailed bool
	Holding
}

// Holding is what a frozen term is held under. A restart must not change it.
type Holding struct {
	Service   string           `json:"service"`
	Node      string           `json:"node"`
	File      string           `json:"file,omitempty"`
	Prefix    string           `json:"prefix"`
	Endpoints []string         `json:"endpoints"`
	Addresses record.Addresses `json:"addresses,omitempty"`
	Demotes   bool             `json:"demotes,omitempty"` // there is a hook or a callback for that
}

func (spec *ServiceSpec) holding() Holding {
	ips := make([]string, len(spec.Addresses))
	for i, a := range spec.Addresses {
		ips[i] = a.Prefix.Addr().String()
	}
	return Holding{
		Service: spec.Context.Service, Node: spec.Context.Node, File: spec.File, Prefix: spec.Etcd.Prefix, Endpoints: spec.Etcd.Endpoints,
		Addresses: record.JoinAddresses(ips), Demotes: spec.Demote.IsSet() || spec.ByCallback,
	}
}

// FrozenPath is the name of the FrozenMark's file.
func (f Files) FrozenPath() string { return string(f) + frozenSuffix }

// Frozen reads the mark. It counts only if it is known to be from this boot:
// neither the service nor its addresses survive a reboot.
func (f Files) Frozen() FrozenMark {
	text, _ := config.ReadFile(f.FrozenPath(), maxMarkBytes) // without a mark, the pinned addresses tell
	head, details, _ := strings.Cut(string(text), "\n")
	m := FrozenMark{Files: f}
	var boot string
	if _, err := fmt.Sscan(head, &m.Term, &boot); err != nil || boot != bootID() || boot == unknownBoot {
		return FrozenMark{}
	}
	m.Detailed = json.Unmarshal([]byte(details), &m.Holding) == nil
	if !m.Detailed {
		m.Service, m.Node, _ = hostlock.Names(string(f))
	}
	return m
}

// FrozenTerm returns the term that is marked as frozen on this host, or 0.
func (f Files) FrozenTerm() uint64 { return f.Frozen().Term }

// FrozenIn returns the marks of all services in a run_dir.
func FrozenIn(runDir string) (marks []FrozenMark) {
	entries, _ := os.ReadDir(runDir) // as in Frozen
	for _, entry := range entries {
		if stem, ok := strings.CutSuffix(filepath.Join(runDir, entry.Name()), frozenSuffix); ok {
			if m := Files(stem).Frozen(); m.Term != 0 {
				marks = append(marks, m)
			}
		}
	}
	return marks
}

func (f Files) markFrozen(term uint64, h Holding) error {
	details, err := json.Marshal(h)
	if err != nil {
		return err
	}
	return replaceFile(f.FrozenPath(), fmt.Sprintf("%d %s\n%s\n", term, bootID(), details))
}
