package status

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/record"
)

// DatabaseState is what a node's PostgreSQL server is doing.
type DatabaseState string

// The states. A standby is DatabaseWaiting while it hears from no primary.
const (
	DatabasePrimary   DatabaseState = "primary"
	DatabaseStreaming DatabaseState = "streaming"
	DatabaseWaiting   DatabaseState = "waiting"
	DatabaseRewinding DatabaseState = "rewinding"
	DatabaseCopying   DatabaseState = "copying"
	DatabaseDown      DatabaseState = "down"
)

// DatabaseStates lists them all.
var DatabaseStates = [...]DatabaseState{DatabasePrimary, DatabaseStreaming, DatabaseWaiting, DatabaseRewinding, DatabaseCopying, DatabaseDown}

// Database is one node's PostgreSQL server.
type Database struct {
	State DatabaseState `json:"state"`
	// Timeline is 0 unless the server answers.
	Timeline uint32 `json:"timeline"`
	// Lag is how much WAL it has yet to apply, and nil unless it streams. Only the reporting node's own is not rounded.
	Lag *uint64 `json:"lag_bytes"`
	// Synchronous: by the primary's account, commits wait for it.
	Synchronous    bool     `json:"synchronous"`
	PendingRestart []string `json:"pending_restart"`
	// Stalled is why a primary's commits get nowhere, or "".
	Stalled string `json:"stalled"`
	// CopiedPercent is nil unless it is copying.
	CopiedPercent *int `json:"copied_percent"`
}

// DatabaseOf is nil for a member without the driver. s may be nil.
func DatabaseOf(s *record.Snapshot, m *record.Member) *Database {
	d := m.Database
	if !d.Driven {
		return nil
	}
	out := &Database{State: DatabaseWaiting, Timeline: d.Timeline, PendingRestart: d.PendingRestart.List(), Stalled: d.Stalled}
	switch task := DatabaseState(d.Task); {
	case task == DatabaseCopying:
		out.State, out.CopiedPercent = task, &d.Percent
	case task == DatabaseRewinding:
		out.State = task
	case d.Run == "":
		out.State = DatabaseDown
	case d.Primary:
		out.State = DatabasePrimary
	case d.Streaming:
		out.State, out.Lag = DatabaseStreaming, &d.Lag
	}
	if s != nil {
		if primary := s.Member(s.Active()); primary != nil {
			out.Synchronous = slices.Contains(primary.Database.Synchronous.List(), m.Node)
		}
	}
	return out
}

// ShownHealth is a member's health as active, for a person or an alert. A primary whose commits are
// stalled keeps its verdict, since neither a restart nor a failover would help, but must not be called fit.
func ShownHealth(m *record.Member) record.Health {
	if m.Active == record.Fit && m.Database.Stalled != "" {
		return record.Unfit
	}
	return m.Active
}

// stalled returns a problem if the active node's commits get nowhere.
func stalled(s *record.Snapshot) []Problem {
	m := s.Member(s.Active())
	if m == nil || m.Database.Stalled == "" {
		return nil
	}
	return []Problem{{Node: m.Node, Kind: CommitsStalled, Text: "On " + m.Node + ", commits are stalled: " + m.Database.Stalled + "."}}
}

func (r Report) databaseText() string {
	rows := [][]string{{"NODE", "POSTGRESQL", "TIMELINE", "LAG", "SYNCHRONOUS", "PENDING RESTART"}}
	for _, m := range r.Members {
		d := m.PostgreSQL
		if d == nil {
			continue
		}
		state, lag := string(d.State), "-"
		if d.CopiedPercent != nil {
			state += fmt.Sprintf(", %d%%", *d.CopiedPercent)
		}
		if d.Lag != nil {
			lag = either(*d.Lag < 1<<20, "<1MiB", config.ShowSize(int64(*d.Lag>>20<<20))+"+")
		}
		rows = append(rows, []string{
			m.Node, state, either(d.Timeline == 0, "-", fmt.Sprint(d.Timeline)), lag,
			either(d.State == DatabasePrimary, "-", either(d.Synchronous, "yes", "no")), strings.Join(d.PendingRestart, ", "),
		})
	}
	if len(rows) == 1 {
		return ""
	}
	return "\n" + Table(rows, maxText)
}

// PendingRestarts says which servers need a restart, and for what.
func PendingRestarts(s *record.Snapshot) string {
	var nodes, names []string
	for _, m := range s.Members {
		if pending := m.Database.PendingRestart.List(); len(pending) > 0 {
			nodes, names = append(nodes, m.Node), append(names, pending...)
		}
	}
	if len(nodes) == 0 {
		return "No server needs a restart."
	}
	slices.Sort(names)
	return fmt.Sprintf("A restart is pending on %s, for %s: type `baton postgresql restart`.", strings.Join(nodes, ", "), strings.Join(slices.Compact(names), ", "))
}

// DatabaseSettings is `baton postgresql show --json`.
type DatabaseSettings struct {
	Settings map[string]string `json:"settings"`
	Nodes    []NodeSettings    `json:"nodes"`
}

// NodeSettings is how far one node has taken the group's settings.
type NodeSettings struct {
	Node string `json:"node"`
	// Loaded: its server runs, and has read them.
	Loaded         bool     `json:"loaded"`
	PendingRestart []string `json:"pending_restart"`
}

// BuildSettings reports on the group's settings for PostgreSQL.
func BuildSettings(s *record.Snapshot, orders record.Orders) DatabaseSettings {
	r := DatabaseSettings{Settings: map[string]string{}, Nodes: []NodeSettings{}}
	maps.Copy(r.Settings, orders.Settings)
	for _, m := range s.Members {
		if d := m.Database; d.Driven {
			r.Nodes = append(r.Nodes, NodeSettings{m.Node, d.Run != "" && d.Loaded == orders.SettingsID, d.PendingRestart.List()})
		}
	}
	return r
}

// Text lays the settings out for a person.
func (r DatabaseSettings) Text() string {
	settings, nodes := [][]string{{"SETTING", "VALUE"}}, [][]string{{"NODE", "LOADED", "PENDING RESTART"}}
	for _, name := range slices.Sorted(maps.Keys(r.Settings)) {
		settings = append(settings, []string{name, cmp.Or(r.Settings[name], "''")})
	}
	for _, n := range r.Nodes {
		nodes = append(nodes, []string{n.Node, either(n.Loaded, "yes", "no"), strings.Join(n.PendingRestart, ", ")})
	}
	return either(len(r.Settings) > 0, Table(settings, maxText), "etcd holds no settings for the group; `baton postgresql set NAME=VALUE` makes one.\n") +
		"\n" + Table(nodes, maxText)
}
