package postgresql

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"baton/internal/record"
	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

// Task is a long piece of work on a standby. The zero value is none.
type Task string

// The tasks.
const (
	Copying   Task = "copying"
	Rewinding Task = "rewinding"
)

// Work is the Task under way. Copied and Total are bytes of a copy, and 0 while unknown.
type Work struct {
	Task          Task
	From          string
	Copied, Total int64
}

// Report is what the duty last saw. All but Work and Trouble is zero unless the server Answers.
type Report struct {
	Answers, Primary bool
	Version          int
	Timeline         uint32
	// Flushed is the end of this node's WAL, and Replayed how much of it a standby has applied.
	Flushed, Replayed rules.LSN
	// Streaming: a standby hears from a primary. Lag is then how many bytes of that one's WAL it has yet to apply.
	Streaming bool
	Lag       uint64
	// Standbys are those that a primary sends to.
	Standbys rules.Senders
	// PendingRestart names the settings that wait for a restart. Limits are those in force.
	PendingRestart []string
	Limits         rules.Limits
	Work           Work
	Trouble        string
}

// activity is what the worker has to tell.
type activity struct {
	Work
	trouble string
	dropped []string // the user's slots, the latest last
}

func (a *activity) noteDropped(name string) {
	const most = 8
	a.dropped = append(slices.Clone(a.dropped[max(len(a.dropped)-most+1, 0):]), name)
}

// doing shows a task until done is called.
func (d *Duty) doing(task Task, from string) (done func()) {
	d.locked(func() { d.activity.Work, d.activity.trouble = Work{Task: task, From: from}, "" })
	poke(d.wake)
	return func() { d.locked(func() { d.activity.Work = Work{} }) }
}

// Report waits for nothing. It is at most a second old, unless the server hangs.
func (d *Duty) Report() (r Report) {
	d.locked(func() {
		if now := &d.latest; now.err == nil {
			r = Report{
				Answers: true, Primary: !now.Recovering, Version: now.facts.Version, Timeline: now.timeline, Flushed: now.Flushed, Replayed: now.Replayed,
				Streaming: now.Receiver.Streaming, Standbys: now.Senders, PendingRestart: now.facts.Pending, Limits: now.facts.Limits,
			}
			if now.Recovering {
				r.Lag = now.Replayed.Behind(max(now.Flushed, now.Receiver.End))
			}
		}
		r.Work, r.Trouble = d.activity.Work, d.activity.trouble
	})
	return r
}

// advise returns the lines for status. Each change is a write to etcd, so nothing in them ticks.
func (w *watcher) advise(view resource.View, now *sight) (lines []string) {
	var a activity
	w.locked(func() {
		if view.Active {
			w.activity.dropped = nil
		}
		a = w.activity
	})
	add := func(when bool, format string, args ...any) {
		if when {
			lines = append(lines, "postgresql: "+fmt.Sprintf(format, args...))
		}
	}
	add(a.trouble != "", "%s", a.trouble)
	add(a.Task != "" && a.Total == 0, "%s the database from %s", a.Task, a.From)
	if a.Task != "" && a.Total > 0 {
		add(true, "%s the database from %s, %d%% done", a.Task, a.From, min(10*a.Copied/a.Total, 9)*10)
	}
	for _, name := range a.dropped {
		add(true, "%s", droppedSlot(name))
	}
	add(errors.Is(now.err, errSquatter) || errors.Is(now.err, errPutBack), "%v", now.err)
	if now.err != nil {
		return lines
	}
	add(now.facts.Broken != "", "the server cannot read its settings, so baton cannot change them: %s", now.facts.Broken)
	add(now.facts.BrokenAccess != "", "the server cannot read pg_hba.conf, so baton cannot let a node in: %s", now.facts.BrokenAccess)
	add(now.facts.Listen == "" || now.facts.Listen == "localhost", "no other host can reach the server; remove listen_addresses from its settings, and restart it")
	add(len(now.facts.Unsafe) > 0, "a power loss can lose commits, or the database, while this is off: %s", strings.Join(now.facts.Unsafe, ", "))
	add(now.Startup.Paused, "the replay is paused")
	slots := usersSlots(now.slots)
	add(view.Active && len(slots) > 0, "these replication slots do not move with the primary, and are dropped when it does: %s", strings.Join(slots, ", "))
	return lines
}

// requests are what the worker has been asked to do. They wait while the group is paused, and end with baton.
type requests struct {
	restart, reinit bool
	restartOrder    record.Instance
	// configure: the server has read its files, which somebody may have changed.
	configure bool
	// settings are the group's, or nil until they are known.
	settings map[string]string
}

// take reports whether a request was made, and withdraws it.
func (d *Duty) take(request *bool) (was bool) {
	d.locked(func() { was, *request = *request, false })
	return was
}

// Restart asks for a restart of the server. A primary keeps its role: it is restarted in place, as after a crash.
func (d *Duty) Restart(order record.Instance) {
	d.locked(func() { d.requests.restart, d.requests.restartOrder = true, order })
	d.hurry()
}

// restart is an order that the worker has taken up, and the server that it found.
type restart struct {
	order record.Instance
	run   string
}

func (d *Duty) takeRestart(now *sight) (asked bool) {
	d.locked(func() {
		if asked, d.requests.restart = d.requests.restart, false; asked {
			d.restarted = restart{d.requests.restartOrder, now.master.run()}
		}
	})
	return asked
}

// Reinit asks for a standby to be copied afresh, once it has left the in-sync set. Its database is kept.
func (d *Duty) Reinit() error {
	if !d.group.View().Standby {
		return errors.New("only a standby can be copied afresh")
	}
	d.locked(func() { d.requests.reinit = true })
	d.hurry()
	return nil
}

// Apply replaces the settings of the whole group on this node. They overrule postgresql.conf, and ALTER SYSTEM overrules them.
func (d *Duty) Apply(settings map[string]string) error {
	for name, value := range settings {
		if err := rules.CheckSetting(name, value); err != nil {
			return err
		}
	}
	own := map[string]string{}
	maps.Copy(own, settings)
	d.locked(func() { d.requests.settings = own })
	d.hurry()
	return nil
}

func (w *worker) applySettings() error {
	var settings map[string]string
	if w.locked(func() { settings = w.requests.settings }); settings == nil {
		return nil
	}
	return w.reloadAfter(w.put(w.inData(groupConf), groupText(settings)))
}
