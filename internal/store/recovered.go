package store

import (
	"maps"
	"slices"
	"strings"

	"baton/internal/record"
	"baton/lease"
)

// RecoveredService is a service in a copy of etcd.
type RecoveredService struct {
	Path string       // its etcd.prefix and name
	Term *record.Term // nil if it cannot be read
}

// MarkRecovered edits a copy of etcd's keys, from which a new cluster is to start, and returns its services.
// A term keeps its number and its count of writes, so that a node which remembers a later one knows it to be later.
func MarkRecovered(values map[string][]byte, pause bool) (services []RecoveredService, err error) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		path, isTerm := strings.CutSuffix(key, "/"+termKey)
		if !isTerm || values[path+"/"+heartbeatKey] == nil { // shared data may have a key of that name
			continue
		}
		term, _ := decodeTerm(lease.KV{Key: key, Value: values[key]}) // no node acts on one that is unreadable
		if services = append(services, RecoveredService{path, term}); term == nil {
			continue
		}
		term.Recovered = true
		values[key] = encode(*term)
		if !pause {
			continue
		}
		key, control := path+"/"+controlKey, record.Control{Format: record.Format}
		if values[key] != nil {
			if control, err = decode[record.Control](lease.KV{Key: key, Value: values[key]}); err != nil {
				return nil, err
			}
		}
		control.Paused = true
		values[key] = encode(control)
	}
	return services, nil
}
