package postgresql

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/record"
	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

// reached is how far the database is known to have come, since it last caught up with a primary or was
// one. It is kept in run_dir, and holds until the next boot. Without it, the disk may be an older snapshot.
type reached struct {
	system   uint64 // 0 if nothing is known
	position rules.LSN
	// run is the server that came so far, or "" if an earlier release has written this.
	run string
}

func (r reached) metBy(system uint64, position rules.LSN) bool {
	return r.system == 0 || r.system == system && position >= r.position
}

func (s *server) reachedPath() string { return filepath.Join(s.host.StateDir, "postgresql.reached") }

// thisBoot guards against a run_dir that is on the restored disk too.
var thisBoot = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // then run_dir alone has to tell
	return "boot-" + strings.TrimSpace(string(id))
})

func (s *server) readReached() (r reached, known bool) {
	var boot string
	text, _ := config.ReadFile(s.reachedPath(), 1<<10) // then nothing is known
	if _, err := fmt.Sscanf(string(text), "%s %d %d\n", &boot, &r.system, (*uint64)(&r.position)); err != nil || boot != thisBoot() {
		return reached{}, false
	}
	_, run, _ := strings.Cut(string(text), "\n")
	r.run = strings.TrimSpace(run)
	return r, true
}

// noteReached may fail: the copy is then in doubt for longer, or is checked against an earlier position.
func (s *server) noteReached(r reached) {
	s.noteState(s.reachedPath(), fmt.Appendf(nil, "%s %d %d\n%s\n", thisBoot(), r.system, uint64(r.position), r.run))
}

// noteState replaces a file in run_dir, so that no reader finds half of it.
func (s *server) noteState(path string, text []byte) {
	if os.MkdirAll(s.host.StateDir, 0o700) == nil && os.WriteFile(path+".new", text, 0o600) == nil {
		_ = os.Rename(path+".new", path)
	}
}

// forgetReached comes before the driver itself puts the database back.
func (d *Duty) forgetReached() error {
	d.locked(func() { d.caughtUpAt = 0 })
	return unlessMissing(os.Remove(d.reachedPath()))
}

// copyState is what the watcher has published of this node's copy.
type copyState struct {
	told      record.Copy
	measured  rules.LSN // the position for which told has its Extent
	locatedAt time.Time
}

func (w *watcher) trackCopy(ctx context.Context, view resource.View, now *sight) {
	c, next := &w.copy, w.copy.told
	if c.locatedAt.IsZero() {
		next.InDoubt = true
	}
	if age := time.Since(c.locatedAt); age > 10*time.Second || !next.Address.IsValid() && age > slowPace {
		if address := w.group.Locate(ctx); address.IsValid() {
			next.Address = netip.AddrPortFrom(address, uint16(w.Port))
		}
		c.locatedAt = time.Now()
	}
	if now.err == nil {
		next.InDoubt = !w.vouch(view, now)
	}
	w.measure(ctx, view, now, &next)
	if now.inDoubt = next.InDoubt; next != c.told {
		c.told = next
		w.group.CopyChanged(next)
	}
}

// vouch reports whether the database is known not to have been put back, and keeps that knowledge up to date.
func (w *watcher) vouch(view resource.View, now *sight) bool {
	var caughtUpAt rules.LSN
	w.locked(func() { caughtUpAt = w.caughtUpAt })
	was, known := w.readReached()
	next := reached{now.system, now.Replayed, now.master.run()}
	for _, sender := range now.Senders { // unlike the primary's own position, these are at the end of a record
		if sender.Replayed <= now.Flushed { // or else it has WAL from elsewhere
			next.position = max(next.position, sender.Replayed)
		}
	}
	switch {
	case known && was.metBy(next.system, now.Flushed):
		next.position = max(next.position, was.position)
	case view.Active && !now.Recovering:
	case caughtUpAt != 0 && w.follows(view, now) && now.Flushed >= caughtUpAt:
	default:
		return false
	}
	if next != was {
		w.noteReached(next)
	}
	return true
}

// measure publishes how far the copy reaches, while an election needs that.
func (w *watcher) measure(ctx context.Context, view resource.View, now *sight, c *record.Copy) {
	r, term := view.Records, uint64(1)
	wanted := r != nil && !r.Term.IsHeld() && (c.InDoubt || slices.ContainsFunc(r.Members, func(m record.Member) bool { return m.Copy.InDoubt }))
	if wanted && r.Term != nil {
		term = r.Term.Number + 1
	}
	if !wanted || now.err != nil || c.Term != term {
		c.Term, c.Origin, c.Extent = 0, "", record.Number{}
	}
	// A server that has WAL left to replay does not know where that ends.
	if !wanted || now.err != nil || now.Recovering && !now.Startup.Starved || c.Term == term && w.copy.measured == now.Flushed {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	if id, err := w.identify(ctx); err == nil {
		c.Term, c.Origin, c.Extent, w.copy.measured = term, strconv.FormatUint(id.system, 10), rules.Extent(id.timeline, id.flushed), now.Flushed
	}
}
