package postgresql

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

// putBackFile is in the data directory, so that it goes where that goes.
const putBackFile = "baton-put-back"

var errPutBack = errors.New("the database was put back to an older state, and started as a primary")

func (s *server) markedPutBack() error {
	return fmt.Errorf("%w; it is copied afresh once another node is active. To use it as it is, stop the other nodes, and delete %s", errPutBack, s.inData(putBackFile))
}

// checkOrigin makes sure that a writable server, which may have been started by hand, went on from where the last one left off.
// Where it is now proves nothing, since an old backup soon writes past the floor. What it writes has
// the same timeline and positions as what the standbys hold, so only a fresh copy can mend it.
func (s *server) checkOrigin(ctx context.Context, c *session, master postmaster, floor reached) error {
	if floor.run == "" || floor.run == master.run() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	checkpoint, err := ask1[rules.LSN](ctx, c, "(select redo_lsn from pg_control_checkpoint())")
	if err != nil {
		return err
	}
	history, err := s.history()
	if err != nil || floor.metBy(s.system(), history.Began(checkpoint)) {
		return err
	}
	note := fmt.Sprintf("it began to write at %s, though the database had reached %s", history.Began(checkpoint), floor.position)
	s.warn("%v: %s", errPutBack, note)
	return errors.Join(s.markedPutBack(), s.write(s.inData(putBackFile), note+"\n"))
}

// checkWritable is the watcher's checkOrigin. A node that has no standby in sync, and no primary to follow, has nothing better than what is here.
func (w *watcher) checkWritable(ctx context.Context, now *sight) error {
	floor, _ := w.readReached() // then there is nothing to compare with
	if floor.run == now.master.run() {
		return nil
	}
	view := w.group.View()
	if node, _ := w.upstream(view); node == "" && !w.hasHeirs(view) {
		return nil
	}
	return w.checkOrigin(ctx, w.conn, now.master, floor)
}

// hasHeirs reports whether a standby may be in sync with this node. The list can go on naming one that the record has struck off.
func (w *watcher) hasHeirs(view resource.View) bool {
	known := view.Records != nil && view.Records.Term != nil
	alone := known && slices.Equal(view.Records.Term.InSync, []string{w.host.Node})
	return !alone && len(w.waitList().Nodes()) > 0
}

// stopPutBack acts even in a pause: the standbys in sync would take this server's WAL in place of their own.
func (w *watcher) stopPutBack(ctx context.Context, now *sight) {
	if !now.runs || !errors.Is(now.err, errPutBack) || !w.hasHeirs(w.group.View()) {
		return
	}
	w.warn("stopping PostgreSQL, since the standbys have commits that it lacks")
	if err := w.stop(ctx, 0); err != nil {
		w.warn("%v", err)
	}
}
