package web

import (
	"errors"
	"fmt"
	"net/http"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
)

// Local has the database as it is now. What the core publishes of it is rounded, and some seconds old.
func (e *entry) Local() core.Local {
	l := e.Service.Local()
	l.Member.Database = e.Database()
	return l
}

// tooFarBehind says why a standby does not meet the request's ?lag=, or "". The error is the caller's mistake.
func tooFarBehind(r *http.Request, d record.Database) (why string, err error) {
	query := r.URL.Query()
	if !query.Has("lag") {
		return "", nil
	}
	limit, err := config.ParseSize(query.Get("lag"))
	switch {
	case err != nil:
		return "", fmt.Errorf("lag: %w", err)
	case !d.Driven:
		return "", errors.New("lag: only the PostgreSQL driver knows a standby's lag; leave it out")
	case !d.Streaming:
		return "it does not stream, so its lag is unknown", nil
	case d.Lag > uint64(limit):
		return fmt.Sprintf("it is %d bytes behind, and the limit is %d", d.Lag, limit), nil
	}
	return "", nil
}

func (s sink) database(l core.Local) {
	d := status.DatabaseOf(l.Records, &l.Member)
	if d == nil {
		return
	}
	for _, state := range status.DatabaseStates {
		s.put("postgresql_state", "1 for what this node's server is doing.", bit(state == d.State), "state", string(state))
	}
	s.put("postgresql_synchronous", "1 while the primary's commits wait for this node.", bit(d.Synchronous))
	s.put("postgresql_pending_restart", "Settings that wait for a restart of this node's server.", float64(len(d.PendingRestart)))
	if d.Timeline != 0 {
		s.put("postgresql_timeline", "The server's timeline. Absent unless it answers.", float64(d.Timeline))
	}
	if d.State == status.DatabasePrimary {
		s.put("postgresql_commits_stalled", "1 while commits have got nowhere for over a second. Only on the primary.", bit(d.Stalled != ""))
		s.put("postgresql_synchronous_standbys", "Standbys that stream, and that commits wait for. Only on the primary.", float64(len(l.Member.Database.Synchronous.List())))
	}
	if d.Lag != nil {
		s.put("postgresql_lag_bytes", "WAL that this standby has yet to apply. Absent unless it streams.", float64(*d.Lag))
	}
	if d.CopiedPercent != nil {
		s.put("postgresql_copied_ratio", "How much of a copy is done. Absent unless one is under way.", float64(*d.CopiedPercent)/100)
	}
}
