package rules

import (
	"maps"
	"slices"
	"strconv"
)

// Limits are the settings of which a hot standby needs at least the primary's values, by name.
type Limits map[string]int

// LimitLabels has each such setting's line in what pg_controldata prints.
var LimitLabels = map[string]string{
	"max_connections":           "max_connections setting",
	"max_locks_per_transaction": "max_locks_per_xact setting",
	"max_prepared_transactions": "max_prepared_xacts setting",
	"max_wal_senders":           "max_wal_senders setting",
	"max_worker_processes":      "max_worker_processes setting",
}

// LimitNames lists them in order.
func LimitNames() []string { return slices.Sorted(maps.Keys(LimitLabels)) }

// Lacking returns those of needed that l falls short of.
func (l Limits) Lacking(needed Limits) Limits {
	lacking := Limits{}
	for name, value := range needed {
		if l[name] < value {
			lacking[name] = value
		}
	}
	return lacking
}

// Exceed reports whether l has more of something than the files ask for. A value that is no number counts as none.
func (l Limits) Exceed(files map[string]string) bool {
	own := Limits{}
	for name, text := range files {
		if value, err := strconv.ParseInt(text, 0, 32); err == nil {
			own[name] = int(value)
		}
	}
	return len(own.Lacking(l)) > 0
}

// RestartOrder returns the order in which nodes take changed settings, so that no standby is ever short of the primary.
// A limit that rises goes to the standbys first, and one that falls to the primary first. With both, the standbys
// restart twice, since they keep the higher value until the primary has given it up.
func RestartOrder(primary string, standbys []string, running, wanted Limits) []string {
	rises, falls := false, false
	for name, value := range wanted {
		rises, falls = rises || value > running[name], falls || value < running[name]
	}
	switch {
	case rises && falls:
		return slices.Concat(standbys, []string{primary}, standbys)
	case falls:
		return slices.Concat([]string{primary}, standbys)
	}
	return slices.Concat(standbys, []string{primary})
}
