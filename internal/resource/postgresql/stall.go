package postgresql

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/clock"
)

// whyStalled is for status. It changes no verdict: a restart would cure none of these, and would end the reads too.
func (w *watcher) whyStalled(view resource.View, now *sight, why rules.Holdup) string {
	nodes := strings.Join(why.For.Nodes(), ", ")
	switch {
	case why.Disk:
		return "PostgreSQL cannot write its WAL; look for a hung disk"
	case w.primary.deaf && now.facts.Broken != "":
		return "they wait for a lost standby until the server can read its settings; mend " + now.facts.Broken
	case nodes != "" && view.Records.Control.Freezes():
		return "they wait for " + nodes + ", and no standby is struck off in a pause; mend that, or type `baton resume`"
	case nodes != "":
		return "they wait for " + nodes + ", until baton has struck that off in etcd"
	case len(why.For) > 0 && w.primary.short:
		return "fewer standbys are in sync than min_synchronous asks for; bring one back, or lower it"
	case len(why.For) > 0:
		return "baton has yet to say which standbys they wait for"
	}
	return "one has waited for standbys for over a second; see pg_stat_replication"
}

// These find the clients' commits that wait for standbys. The driver's own are there to be held.
// waiter tells one such commit from the next, also within one procedure.
const (
	isWaiter = "wait_event = 'SyncRep' and application_name <> 'baton'"
	waiter   = "concat_ws(' ', pid, backend_xid, extract(epoch from query_start))"
	waiters  = " from pg_stat_get_activity(null) where " + isWaiter
)

// releasePace is what a commit then costs.
const releasePace = 5 * time.Millisecond

// release ends the wait of commits that wait for an empty list, for as long as one look may take.
//
// Backends learn from the checkpointer that they need not wait, and it reads no settings while it hurries
// through a checkpoint. A cancelled wait is a success with a warning, so this must reach no commit that a
// standby is promised. Each was flushed before the list was last seen empty, and takeIn waits for all of those.
func (w *watcher) release(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	p := &w.primary
	for began := time.Now(); time.Since(began) < primaryPace; {
		found, err := ask1[[]string](ctx, w.conn, "(select jsonb_agg("+waiter+")"+waiters+")")
		if view := w.group.View(); err != nil || !view.Active || len(w.promised(view)) > 0 || len(w.waitList()) > 0 {
			return // the next look tells of an error
		}
		var fresh []string
		for _, commit := range found {
			if !slices.Contains(p.released, commit) { // a second signal could reach the client's next statement
				fresh = append(fresh, literal(commit))
			}
		}
		p.released = found
		if len(fresh) > 0 && w.conn.do(ctx, fmt.Sprintf("select pg_cancel_backend(pid)%s and %s in (%s)", waiters, waiter, strings.Join(fresh, ", "))) != nil {
			return
		}
		if len(found) > 0 {
			p.releasedAt = time.Now()
		}
		if !clock.Sleep(ctx, releasePace) {
			return
		}
	}
}

// mustRelease reports whether commits wait though the list has been empty for a whole look, or lately have.
func (w *watcher) mustRelease(now *sight) bool {
	p := &w.primary
	empty := lasting(&p.empty, now.Names == "" && len(w.waitList()) == 0) >= primaryPace
	lately := time.Since(p.releasedAt) < slowPace
	if empty && now.Waiter != "" && p.releasedAt.IsZero() {
		w.warn("PostgreSQL is too busy with a checkpoint to see that no standby is left, so baton lets the commits through; clients get a warning with each")
	}
	return empty && (now.Waiter != "" || lately)
}
