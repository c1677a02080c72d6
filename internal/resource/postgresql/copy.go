package postgresql

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/clock"
)

// longestRetry bounds the pause after a failed copy, which doubles from a second.
const longestRetry = time.Minute

// copyAfresh replaces the database with a copy of the primary's. The old one stays in place until the copy is whole, and is then kept.
func (w *worker) copyAfresh(ctx context.Context, src source, why string) (err error) {
	saved, replaces := filepath.Join(w.inHome(savedDir), "data"), w.checkVacant() != nil
	switch {
	case replaces && w.exists(saved):
		return fmt.Errorf("%s, so a fresh copy is needed, but %s holds an earlier database; move or delete that", why, saved)
	case time.Now().Before(w.retryAt):
		return w.copyErr
	}
	if err := w.checkNoLinks(); err != nil {
		return fmt.Errorf("%s, so a fresh copy is needed, but %w", why, err)
	}
	// While it streams, the primary would keep it in sync.
	if err := w.asStandby(ctx, func() error { return w.streamFrom("", "") }); err != nil {
		return err
	}
	if err := w.confirm(ctx, src); err != nil {
		return err
	}
	defer func() {
		if w.copyErr = err; err == nil {
			w.failures = 0
		} else if ctx.Err() == nil {
			w.warn("%v", err)
			w.failures, w.retryAt = w.failures+1, time.Now().Add(min(time.Second<<min(w.failures, 10), longestRetry))
		}
	}()
	w.info("%s: copying the database from %s", why, src.node)
	defer w.doing(Copying, src.node)()
	if err := w.fetch(ctx, src); err != nil {
		return err
	}
	// A whole copy is worth a wait for etcd, or for the end of a pause.
	await(ctx, longestRetry, func() bool { return !handsOffNow(w.group.View()) && w.confirm(ctx, src) == nil })
	return w.replacing(ctx, src, func() error { return w.install(ctx, src, saved) })
}

// fetch makes the copy beside the data directory.
func (w *worker) fetch(ctx context.Context, src source) error {
	incoming := w.inHome(incomingDir)
	if err := w.asOwner(func() error { return errors.Join(os.RemoveAll(incoming), os.Mkdir(incoming, 0o700)) }); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go w.trackFetch(ctx, src, w.password)
	if clone := w.group.View().Config.PostgreSQL.Clone; clone.IsSet() {
		clone.User = w.User
		result := w.host.Run(ctx, hooks.Spec{Command: clone, KillLeftovers: true, Env: []string{
			"BATON_CLONE_DIR=" + incoming, "PGHOST=" + src.address.Addr().String(), "PGPORT=" + strconv.Itoa(int(src.address.Port())),
			"PGUSER=" + rules.Role, "PGDATABASE=postgres", "PGPASSFILE=" + w.inHome(passFile),
		}})
		if !result.OK() {
			return errors.New("postgresql.clone failed: " + result.String())
		}
		if _, err := w.shell(ctx, false, `sync -f "$1"`, incoming); err != nil {
			return err
		}
	} else if _, err := w.tool(ctx, src.Version, "pg_basebackup", "-w", "-d", w.conninfo(src), "-D", incoming, "--checkpoint=fast", "--no-manifest"); err != nil {
		return err
	}
	if w.systemIn(incoming) != src.System {
		return fmt.Errorf("the copy in %s is not of the database on %s", incoming, src.node)
	}
	return w.write(filepath.Join(incoming, standbySignal), "")
}

// trackFetch measures the copy by its files, so that it works for the user's command too.
func (w *worker) trackFetch(ctx context.Context, src source, password string) {
	var total int64
	for clock.Sleep(ctx, slowPace) {
		if total == 0 {
			ask, cancel := context.WithTimeout(ctx, silentLimit)
			if c, err := dialPeer(ask, src.address, password, true); err == nil {
				total, _ = ask1[int64](ask, c, "(select sum(pg_database_size(oid)) from pg_database where has_database_privilege(oid, 'connect'))") // 0 is unknown
				c.close()
			}
			cancel()
		}
		began, copied := time.Now(), int64(0)
		_ = w.asOwner(func() error { // files come and go meanwhile
			return filepath.WalkDir(w.inHome(incomingDir), func(_ string, e fs.DirEntry, err error) error {
				if err != nil || e.Name() == "pg_wal" {
					return fs.SkipDir
				}
				if info, err := e.Info(); err == nil && info.Mode().IsRegular() {
					copied += info.Size()
				}
				return nil
			})
		})
		w.locked(func() {
			if ctx.Err() == nil {
				w.activity.Copied, w.activity.Total = copied, total
			}
		})
		clock.Sleep(ctx, 10*time.Since(began)) // a database may have a million files
	}
}

// install puts the copy in the data directory's place. If it is cut short, the node has no database, and copies again.
func (w *worker) install(ctx context.Context, src source, saved string) error {
	incoming := w.inHome(incomingDir)
	w.led()
	if err := errors.Join(w.stop(ctx, fastShutdown), w.forgetReached()); err != nil {
		return err
	}
	if own := w.ownFilesAt(saved, src.System); own != "" {
		if err := w.copyOwnFiles(incoming, own); err != nil {
			return err
		}
	}
	if w.checkVacant() != nil {
		if err := w.move(w.DataDir, saved); err != nil {
			return err
		}
		w.warn("the old database is kept in %s", saved)
	}
	if err := errors.Join(w.remove(w.inHome(rewindingFile)), w.move(incoming, w.DataDir)); err != nil {
		return err
	}
	if err := errors.Join(w.adopt(), w.stream(src)); err != nil {
		return err
	}
	w.locked(func() { w.requests.reinit, w.copies = false, w.copies+1 })
	w.info("the copy is in place")
	return w.startStandby(ctx)
}

// ownFilesAt returns the folder that has this host's ownFiles, or "".
func (s *server) ownFilesAt(saved string, system uint64) string {
	switch {
	case s.exists(s.inHome(rewindingFile)):
		return s.inHome(keptDir)
	case s.checkVacant() != nil:
		return s.DataDir
	case s.systemIn(saved) == system: // an install may have been cut short between its two moves
		return saved
	}
	return ""
}

// checkNoLinks keeps a copy from leaving the disk that a link leads to.
func (s *server) checkNoLinks() error {
	return s.asOwner(func() error {
		for _, path := range []string{s.DataDir, s.inData("pg_wal")} {
			if target, err := os.Readlink(path); err == nil {
				return fmt.Errorf("%s is a link to %s, and the copy would not go there; move %s away to get a copy in its place", path, target, s.DataDir)
			}
		}
		return nil
	})
}

// move renames a folder durably, in place of an empty one if need be.
func (s *server) move(from, to string) error {
	return s.asOwner(func() error {
		if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
			return err
		}
		if err := unix.Rename(from, to); err != nil {
			return fmt.Errorf("cannot move %s to %s; the data directory must be a plain folder, and no mount point or link: %w", from, to, err)
		}
		return errors.Join(syncDir(filepath.Dir(from)), syncDir(filepath.Dir(to)))
	})
}
