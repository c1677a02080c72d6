package store

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"baton/internal/record"
	"baton/lease"
)

// History returns the finished terms that are kept and the latest one, oldest
// first, and how many slots could not be read.
func (s *Store) History(ctx context.Context) (terms []record.Term, unreadable int, err error) {
	response, err := s.client.Txn(ctx, lease.Txn{Then: []lease.Op{
		lease.Get(s.root + termKey), lease.GetPrefix(s.root + historyPrefix).Limit(HistoryLength),
	}})
	if err != nil {
		return nil, 0, err
	}
	for _, kv := range response.KVs() {
		t, err := decodeTerm(kv)
		if err != nil {
			unreadable++ // no decision rests on the history, so the rest of it still serves
			continue
		}
		terms = append(terms, *t)
	}
	slices.SortStableFunc(terms, func(a, b record.Term) int { return cmp.Compare(a.Number, b.Number) })
	return slices.CompactFunc(terms, func(a, b record.Term) bool { return a.Number == b.Number }), unreadable, nil
}

// maxListedKeys bounds the search for services: enough for 150 with full histories.
const maxListedKeys = 16384

// Services returns the sorted names of the services under prefix, and whether there may be more.
func Services(ctx context.Context, client *lease.Client, prefix string) (names []string, more bool, err error) {
	response, err := client.Txn(ctx, lease.Txn{Then: []lease.Op{lease.GetPrefix(prefix + "/").KeysOnly().Limit(maxListedKeys)}})
	if err != nil {
		return nil, false, err
	}
	keys := response.KVs()
	for _, kv := range keys {
		service, key, _ := strings.Cut(strings.TrimPrefix(kv.Key, prefix+"/"), "/")
		if key == termKey || key == controlKey || strings.HasPrefix(key, membersPrefix) {
			names = append(names, service)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), len(keys) == maxListedKeys, nil
}

// maxAbsent keeps a removal under etcd's limit of 128 conditions.
const maxAbsent = 100

// Remove deletes the service's records in one transaction, if its term and
// control record are still as in seen and none of the nodes is running. It
// returns what is left. Keys are named one by one, because another group's
// etcd.prefix may lie under this service's.
func (s *Store) Remove(ctx context.Context, seen *record.Snapshot, nodes []string) (*record.Snapshot, error) {
	conditions := []lease.Cmp{
		lease.ModRevisionIs(s.root+termKey, seen.TermRev),
		lease.ModRevisionIs(s.root+controlKey, seen.ControlRev),
	}
	for _, node := range nodes[:min(len(nodes), maxAbsent)] {
		conditions = append(conditions, lease.Absent(s.root+membersPrefix+node))
	}
	writes := []lease.Op{
		lease.Delete(s.root + leaderKey), lease.Delete(s.root + termKey), lease.Delete(s.root + controlKey),
		lease.Delete(s.root + heartbeatKey), lease.DeleteRange(s.root+historyPrefix+"0", s.root+historyPrefix+":"), // the numbered slots
		lease.Delete(s.root + dataIndexKey), lease.Delete(s.vacantKey()), lease.Delete(s.root + ordersKey), lease.Delete(s.root + requestsKey),
		lease.DeleteRange(s.root+rosterPrefix, s.root+strings.TrimSuffix(rosterPrefix, "/")+"0"), // 0 follows the slash
	}
	if seen.Term != nil {
		writes = append(writes, lease.Delete(s.heldKey(seen.Term.Holder.Node)))
	}
	data, err := s.dataRemoval(ctx)
	if err != nil {
		return nil, err
	}
	return s.commit(ctx, conditions, append(writes, data...))
}
