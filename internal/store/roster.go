package store

import (
	"context"
	"slices"
	"strings"
	"time"

	"baton/internal/record"
	"baton/lease"
)

// rosterPrefix starts with a dot, which no service's name does, so no other group's keys can lie under it.
const rosterPrefix = ".nodes/"

func (s *Store) rosterKey(node string) string { return s.root + rosterPrefix + node }

// rosterWrites go with a change of a member's key: a node enrols as it joins, and signs off as it exits.
func (s *Store) rosterWrites(c record.MemberChange) []lease.Op {
	entry := record.RosterEntry{Format: record.Format}
	switch {
	case c.Member == nil:
		entry.DownSince, entry.Exited = time.Now().UTC().Truncate(time.Second), true
	case c.IfRev != 0 && s.hasJoined(c.Member):
		return nil
	default:
		entry.Instance = c.Member.Instance
	}
	return []lease.Op{lease.Put(s.rosterKey(c.Node), encode(entry))}
}

func (s *Store) hasJoined(m *record.Member) bool {
	last := s.last.Load()
	if last == nil {
		return false
	}
	have := last.snapshot.Member(m.Node)
	return have != nil && have.Instance == m.Instance
}

// noteRoster keeps an entry only if it is not a running member's, so a healthy group's snapshot has none. The members come first.
func noteRoster(snapshot *record.Snapshot, name string, kv lease.KV) {
	entry, err := decode[record.RosterEntry](kv)
	if err != nil {
		entry = record.RosterEntry{} // its name is still good
	}
	entry.Node, entry.Rev = strings.TrimPrefix(name, rosterPrefix), kv.ModRevision
	if m := snapshot.Member(entry.Node); m == nil || m.Instance != 0 && m.Instance != entry.Instance {
		snapshot.Absent = append(snapshot.Absent, entry)
	}
}

// MarkDown writes an entry of Snapshot.Absent back, unless it has changed since it was read.
func (s *Store) MarkDown(ctx context.Context, entry record.RosterEntry) error {
	entry.Format = record.Format
	return s.changeRoster(ctx, entry, lease.Put(s.rosterKey(entry.Node), encode(entry)))
}

// StrikeOff deletes an entry of Snapshot.Absent, unless it has changed since it was read.
func (s *Store) StrikeOff(ctx context.Context, entry record.RosterEntry) error {
	return s.changeRoster(ctx, entry, lease.Delete(s.rosterKey(entry.Node)))
}

func (s *Store) changeRoster(ctx context.Context, entry record.RosterEntry, write lease.Op) error {
	_, err := s.client.Txn(ctx, lease.Txn{If: []lease.Cmp{lease.ModRevisionIs(s.rosterKey(entry.Node), entry.Rev)}, Then: []lease.Op{write}})
	return err
}

// MaxAbsent is how many nodes are remembered as down. Containers may get a new name at each start.
const MaxAbsent = 32

// Outdated reports whether an entry of s.Absent should go: an older release runs under
// its name and will not keep it true, or MaxAbsent others have gone down since.
func Outdated(s *record.Snapshot, entry record.RosterEntry) bool {
	later := slices.DeleteFunc(slices.Clone(s.Absent), func(other record.RosterEntry) bool { return other.Rev <= entry.Rev })
	return s.Member(entry.Node) != nil || len(later) >= MaxAbsent
}
