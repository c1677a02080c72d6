package daemon

import (
	"context"
	"slices"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/clock"
)

// rosterPause keeps the roster's writes out of a failover's way, and spaces the nodes so that one write is enough.
const rosterPause = time.Second

// rosterDriver writes down since when a node is down. A host that loses power says nothing, and a
// quiet group writes nothing, so the time comes from whoever sees its member key go.
type rosterDriver struct {
	records *record.Snapshot // the last that were looked at
	// Reads have followed each other without a gap from watchedSince to readAt.
	watchedSince, readAt core.Time
}

func (s *Service) followRoster(l *core.Local) {
	r, now, before := &s.roster, l.Records, s.roster.records
	if now == before {
		return
	}
	timings := l.Member.Timings
	if before == nil || l.RecordsAt-r.readAt > 2*timings.LeaseTTL {
		r.watchedSince = l.RecordsAt
	}
	r.records, r.readAt = now, l.RecordsAt
	for _, entry := range now.Absent {
		switch {
		case !rosterLags(now, entry):
		case before != nil && slices.Contains(before.Absent, entry) && rosterLags(before, entry): // it is in hand
		default:
			// A key that goes soon after etcd is back may have been renewed by etcd itself, for a node that is long dead.
			watched := before != nil && before.Member(entry.Node) != nil && l.RecordsAt-r.watchedSince > timings.LeaseLife()
			since := time.Now()
			if watched {
				since = since.Add(-before.Member(entry.Node).Timings.LeaseTTL) // about when it last renewed its lease
			}
			entry.DownSince, entry.OrEarlier = since.UTC().Truncate(time.Second), !watched
			rank := slices.IndexFunc(now.Members, func(m record.Member) bool { return m.Node == l.Member.Node })
			s.workers.Go(func() { s.mendRoster(entry, rosterPause*time.Duration(max(rank, 0)+1)) })
		}
	}
}

func rosterLags(records *record.Snapshot, entry record.RosterEntry) bool {
	return entry.DownSince.IsZero() || store.Outdated(records, entry)
}

// mendRoster ends when the entry has changed, whoever changed it.
func (s *Service) mendRoster(entry record.RosterEntry, pause time.Duration) {
	for ; clock.Sleep(s.ctx, pause); pause = min(2*pause, time.Minute) {
		select {
		case s.shared.traffic.chores <- struct{}{}:
		case <-s.ctx.Done():
			return
		}
		records := s.Local().Records
		stored := records.Absence(entry.Node)
		due := stored != nil && stored.Rev == entry.Rev && rosterLags(records, *stored)
		if due {
			write := s.store.MarkDown
			if store.Outdated(records, *stored) {
				write = s.store.StrikeOff
			}
			ctx, cancel := context.WithTimeout(s.ctx, callTimeout)
			_ = write(ctx, entry) // the next round sees whether it took, and the core reports on etcd
			cancel()
		}
		<-s.shared.traffic.chores
		if !due {
			return
		}
	}
}
