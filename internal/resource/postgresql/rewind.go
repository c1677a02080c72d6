package postgresql

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"baton/internal/resource/postgresql/rules"
)

// ownFiles are the user's settings for this host, which a rewind or a copy would replace with the primary's.
var ownFiles = []string{mainConf, autoConf, hbaConf, "pg_ident.conf", "server.crt", "server.key"}

// keptDir holds ownFiles while the data directory cannot be trusted with them.
const keptDir = "settings"

func (s *server) copyOwnFiles(to, from string) error {
	return s.asOwner(func() (err error) {
		for _, name := range ownFiles {
			err = errors.Join(err, unlessMissing(copyFile(filepath.Join(to, name), filepath.Join(from, name))))
		}
		return err
	})
}

func (s *server) keepOwnFiles() error {
	kept := s.inHome(keptDir)
	if err := s.asOwner(func() error { return errors.Join(os.RemoveAll(kept), os.Mkdir(kept, 0o700)) }); err != nil {
		return err
	}
	return s.copyOwnFiles(kept, s.DataDir)
}

// neverConnected is how pg_rewind fails before it has touched anything.
var neverConnected = regexp.MustCompile(`pg_rewind: (error|fatal): (connection to server at|could not connect to server)`)

// rewind undoes what this node has beyond the fork, and keeps the WAL of it.
func (w *worker) rewind(ctx context.Context, src source, plan rules.Plan, local rules.Local) error {
	if src.Unready {
		return fmt.Errorf("waiting for a checkpoint on %s, which a rewind needs", src.node)
	}
	// A failed rewind costs a whole copy, so it does not begin without the ordinary connection that it needs.
	ask, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	c, err := dialPeer(ask, src.address, w.password, false)
	if err != nil {
		return fmt.Errorf("waiting for a connection to %s, which a rewind needs: %w", src.node, err)
	}
	c.close()
	return w.replacing(ctx, src, func() error {
		defer w.doing(Rewinding, src.node)()
		w.led()
		if err := w.stop(ctx, cleanShutdown); err != nil {
			return err
		}
		control, err := w.control(ctx)
		if err != nil || !strings.HasPrefix(control["Database cluster state"], "shut down") {
			return errors.Join(errors.New("PostgreSQL has not shut down cleanly, which a rewind needs"), err)
		}
		replayed, _ := rules.ParseLSN(control["Minimum recovery ending location"]) // it may have gone on since the look
		saved, err := w.saveWAL(plan.Fork, max(local.Flushed, replayed), src.Segment)
		if err = errors.Join(err, w.keepOwnFiles(), w.forgetReached()); err != nil {
			return fmt.Errorf("cannot keep what a rewind would undo: %w", err)
		}
		w.warn("rewinding to %s, where %s took over. The WAL that is undone is kept in %s", plan.Fork, src.node, saved)
		if err := w.write(w.inHome(rewindingFile), plan.Fork.String()+"\n"); err != nil {
			return err
		}
		if _, err := w.tool(ctx, w.version(), "pg_rewind", "-D", w.DataDir, "--source-server="+w.conninfo(src), "--no-ensure-shutdown"); err != nil {
			w.warn("%v", err)
			if neverConnected.MatchString(err.Error()) {
				return errors.Join(err, w.remove(w.inHome(rewindingFile)))
			}
			return err
		}
		if err := errors.Join(w.copyOwnFiles(w.DataDir, w.inHome(keptDir)), w.keepReadOnly()); err != nil {
			return err
		}
		if err := errors.Join(w.remove(w.inHome(rewindingFile)), w.stream(src)); err != nil {
			return err
		}
		w.info("the rewind is done")
		w.rewoundTo = src.History.Timeline
		return w.startStandby(ctx)
	})
}

// saveWAL copies the files that hold the WAL from the fork on.
func (w *worker) saveWAL(fork, end rules.LSN, segment uint64) (dir string, err error) {
	dir = filepath.Join(w.inHome(savedDir), "wal-"+time.Now().UTC().Format("20060102T150405Z"))
	return dir, w.asOwner(func() error {
		entries, err := os.ReadDir(w.inData("pg_wal"))
		if err = errors.Join(err, os.MkdirAll(dir, 0o700)); err != nil {
			return err
		}
		for _, e := range entries {
			if start, ok := rules.SegmentStart(e.Name(), segment); ok && start+rules.LSN(segment) > fork && start <= end {
				err = errors.Join(err, copyFile(filepath.Join(dir, e.Name()), w.inData("pg_wal/"+e.Name())))
			}
		}
		return errors.Join(err, syncDir(filepath.Dir(dir)))
	})
}
