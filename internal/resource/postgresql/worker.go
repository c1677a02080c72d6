package postgresql

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"time"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/clock"
	"baton/internal/sys/proc"
)

// worker is the duty's second goroutine. It makes every change that is not the guard's, one at a time.
type worker struct {
	*Duty
	prepared bool
	password string
	// tended is the postmaster for which the role and the checkpoint have been seen to, with that password.
	tended struct {
		master   proc.Process
		password string
	}
	follower
	said string // the last trouble that was logged
}

func (w *worker) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-w.work:
		}
		began := time.Now()
		err := w.pass(ctx, w.group.View(), w.lastSight())
		if ctx.Err() != nil {
			return
		}
		w.noteTrouble(err)
		for time.Since(began) < slowPace && clock.Sleep(ctx, 2*hurriedPace) && !w.hurried() {
		}
	}
}

// patience is how long a trouble must last to be shown. Most are only another node's takeover, which has yet to finish.
const patience = 2 * time.Second

func (w *worker) noteTrouble(err error) {
	text := ""
	if lasting(&w.troubled, err != nil) > patience {
		text = err.Error()
	}
	if text != "" && text != w.said {
		w.host.Log(slog.LevelWarn, text)
	}
	w.said = text
	w.locked(func() { w.activity.trouble = text })
}

func (w *worker) pass(ctx context.Context, view resource.View, now sight) error {
	if !w.prepared {
		if err := errors.Join(w.makeFolders(), w.inheritScripts()); err != nil {
			return err
		}
		w.prepared = true
	}
	if !view.Standby {
		w.led()
		w.take(&w.requests.reinit)
	}
	// A standby is started before etcd has answered only if that takes long, since the group may be paused.
	if unheard := view.Records == nil && lasting(&w.unheard, true) > patience && !view.Leaving; handsOffNow(view) && !unheard {
		return nil
	}
	err := w.storePassword(view)
	if w.usable() == nil {
		err = errors.Join(err, w.admit(view, &now), w.applySettings())
		if now.err == nil {
			err = errors.Join(err, w.write(w.inData(backupConf), backupText(now.facts)))
		}
	}
	switch {
	case view.Active && now.err == nil && !now.Recovering:
		return errors.Join(err, w.lead(ctx, view, &now))
	case view.Standby:
		return errors.Join(err, w.follow(ctx, view, &now))
	}
	return err
}

// storePassword keeps it where the server and its tools read it, so that it is in no argument, variable or setting.
func (w *worker) storePassword(view resource.View) error {
	password, err := readPassword(view.Config.PostgreSQL.PasswordFile)
	if err != nil {
		return fmt.Errorf("postgresql.password_file: %w", err)
	}
	w.password = password
	return w.write(w.inHome(passFile), "*:*:*:"+rules.Role+":"+strings.NewReplacer(`\`, `\\`, ":", `\:`).Replace(password)+"\n")
}

// admit lets in the members and the clients. A standby does so too, to be ready for its promotion.
func (w *worker) admit(view resource.View, now *sight) error {
	if view.Records == nil {
		return nil
	}
	access := rules.Access{Nodes: map[string]netip.Addr{}, Clients: view.Config.PostgreSQL.Clients}
	for i := range view.Records.Members {
		if m := &view.Records.Members[i]; !m.WitnessOnly {
			access.Nodes[m.Node] = w.addressOf(m).Addr()
		}
	}
	if user, err := w.owner(); err == nil && isLockout(now.err) {
		access.Owner = user.Name
	}
	return w.reloadAfter(w.edit(w.inData(hbaConf), func(text string) string { return rules.Admit(text, access) }))
}

// lead does a primary's chores.
func (w *worker) lead(ctx context.Context, view resource.View, now *sight) error {
	if w.takeRestart(now) {
		return w.stopForRestart(ctx)
	}
	if err := errors.Join(w.keepReadOnly(), w.tendSlots(ctx, now)); err != nil {
		return err
	}
	if w.password == "" || w.tended.master == now.master.Process && w.tended.password == w.password {
		return nil
	}
	c, err := w.openBriefly(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	brief, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	if err := w.ensureRole(brief, c, w.password); err != nil {
		return err
	}
	// pg_rewind learns the timeline from the control file, which only a checkpoint brings up to date.
	if stale, err := ask1[bool](brief, c, staleControlFile); err != nil {
		return err
	} else if stale {
		// Only the checkpointer frees the commits when the list empties, and it reads no settings during this checkpoint.
		if list := w.waitList(); list.AboutToEmpty(view.Config.PostgreSQL.MinSynchronous) {
			return nil // a later pass makes it
		} else if len(list) == 0 {
			if err := c.do(brief, "set synchronous_commit = on; "+emptyCommit); err != nil {
				return fmt.Errorf("commits still wait, though for no standby: %w", err)
			}
		}
		if err := c.do(ctx, "checkpoint"); err != nil {
			return err
		}
	}
	w.tended.master, w.tended.password = now.master.Process, w.password
	return nil
}

const staleControlFile = `(select timeline_id from pg_control_checkpoint()) <> ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int`

func (w *worker) openBriefly(ctx context.Context) (*session, error) {
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	return w.open(ctx)
}

// stopForRestart leaves the start to the core, which takes the primary's end for a crash and restarts it in place.
func (w *worker) stopForRestart(ctx context.Context) error {
	c, err := w.openBriefly(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	if err := c.do(ctx, "checkpoint"); err != nil {
		return err
	}
	if view := w.group.View(); !view.Active || handsOffNow(view) { // a checkpoint may take minutes
		w.warn("not restarting PostgreSQL, since the node's role has changed, or the group is paused")
		return nil
	}
	w.info("stopping PostgreSQL, since a restart was asked for")
	w.signal(fastShutdownSignal)
	return nil
}

// slot is a row of pg_replication_slots.
type slot struct {
	Name    string `json:"name"`
	Logical bool   `json:"logical"`
	Active  bool   `json:"active"`
	// Lost: the WAL that it kept is gone.
	Lost bool `json:"lost"`
	// Synced: it is a copy of the primary's, which PostgreSQL 17 and later can keep, and let nobody drop.
	Synced bool `json:"synced"`
}

const slotsQuery = `(select jsonb_agg(jsonb_build_object('name', slot_name, 'logical', slot_type = 'logical', 'active', active,
	'lost', wal_status = 'lost', 'synced', to_jsonb(s)->'synced') order by slot_name) from pg_replication_slots s where not temporary)`

func (s slot) isOurs() bool { return !s.Logical && strings.HasPrefix(s.Name, rules.SlotPrefix) }

func usersSlots(slots []slot) (names []string) {
	for _, s := range slots {
		if !s.isOurs() {
			names = append(names, s.Name)
		}
	}
	return names
}

// tendSlots drops the slots of standbys that have fallen too far behind, and notes the user's for dropLeftSlots.
func (w *worker) tendSlots(ctx context.Context, now *sight) error {
	return errors.Join(w.write(w.inHome(slotsFile), strings.Join(usersSlots(now.slots), "\n")),
		w.dropSlots(ctx, now, func(s slot) bool { return s.isOurs() && s.Lost }))
}

// dropLeftSlots drops those that this node had as the primary. Nobody reads them here, and they would keep WAL.
func (w *worker) dropLeftSlots(ctx context.Context, now *sight) error {
	const decodesOnStandby = 16
	if len(now.slots) == 0 {
		return nil
	}
	noted, _ := w.read(w.inHome(slotsFile)) // it may never have led
	return w.dropSlots(ctx, now, func(s slot) bool {
		left := !s.Synced && slices.Contains(strings.Fields(noted), s.Name)
		return s.isOurs() || left || s.Logical && now.facts.Version < decodesOnStandby
	})
}

func (w *worker) dropSlots(ctx context.Context, now *sight, unwanted func(slot) bool) error {
	slots := slices.DeleteFunc(slices.Clone(now.slots), func(s slot) bool { return s.Active || !unwanted(s) })
	if len(slots) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, answerLimit)
	defer cancel()
	c, err := w.open(ctx)
	if err != nil {
		return err
	}
	defer c.close()
	for _, s := range slots {
		row, err := c.run(ctx, "select pg_drop_replication_slot(slot_name) from pg_replication_slots where not active and slot_name = "+literal(s.Name))
		if err != nil {
			return fmt.Errorf("cannot drop the replication slot %s: %w", s.Name, err)
		}
		if len(row) > 0 && !s.isOurs() {
			w.warn("%s", droppedSlot(s.Name))
			w.locked(func() { w.activity.noteDropped(s.Name) })
		}
	}
	return nil
}

func droppedSlot(name string) string {
	return "dropped the replication slot " + name + ", which stayed here when the primary moved; make it again on the primary, and set its reader up afresh"
}
