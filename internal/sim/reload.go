package sim

import (
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// longestDemotion is the slowest demotion hook that a random schedule has.
const longestDemotion = 3 * time.Second

// leastGated is the shortest failover_timeout that baton takes with fence.ports.
const leastGated = 500 * ms

// change is a key that a running baton can be given, with the values that random schedules try.
type change struct {
	key    string
	values []string
}

var changes = []change{
	{"vip.addresses", []string{"first", "second", "both", "both", "none"}},
	{"hooks.become_standby_from_active.timeout", []string{"0", "1", "3"}},
	{"hooks.become_clustered", []string{"1", "2", "3"}},
	{"takeover", []string{"any", "in_sync"}},
	{"health.deadman", []string{"1", "2", "4"}},
	{"priority", []string{"1", "2", "3"}},
	{"failover_timeout", []string{"1", "2", "3"}},
	{"lease_ttl", []string{"1", "2", "3"}},
	{"outage_grace", []string{"1", "2", "3"}},
	{"cluster_deadman", []string{"100ms", "1"}},
	{"max_restart", []string{"0", "2"}},
	{"max_relocate", []string{"1", "unlimited"}},
	{"stack.storage", []string{"true", "false"}},
	{"fence.ports", []string{"true", "false"}},
	{"on_shutdown", []string{"failover", "freeze"}},
}

var reloadable = namesOf(changes, func(c change) string { return c.key })

// randomChange favours the first four keys, which bear on the promises.
func (w *world) randomChange() (*setting, string) {
	c := pick(w, pick(w, changes[:4], changes)...)
	row, _ := findSetting(c.key)
	return row, pick(w, c.values...)
}

// edit changes the host's file, and reports whether baton would take it.
func (t target) edit() bool {
	next := t.settings
	err := t.setting.parse(&next, t.value)
	// With its run_dir lost, a baton knows what is pinned only from its settings.
	unaccounted := t.conduct.lostRunDir && next.Addresses != t.Addresses
	tooFast := next.Gated && next.Timings.FailoverTimeout < leastGated
	if err != nil || next.Timings.LeaseTTL < next.Timings.FailoverTimeout || unaccounted || tooFast {
		t.log("keeps its old settings")
		return false
	}
	if next.slowDemotion != t.slowDemotion {
		next.Fencing.Wait = next.defaultWait()
	}
	if next.Takeover == record.TakeoverInSync && t.Takeover != record.TakeoverInSync {
		t.conduct.insistsLate = t.conduct.insistsLate || t.restartHook || t.StartsAhead || !t.hooks
	}
	t.settings, t.conduct.edited = next, t.conduct.edited || next.Takeover != t.Takeover
	return true
}

// reload is an edit of the file, and SIGHUP.
func reload(t target) {
	if p := t.supervisor; t.edit() && p.alive() {
		p.whenReady(ms/2, func() {
			if t.Deadman != p.applied.Deadman {
				p.checkup.set(t.w.now + ms)
			}
			p.step(core.Reconfigured{Config: p.readSettings()})
		})
	}
}

func editAndRestart(t target) {
	if t.edit() {
		t.supervisor.stop(false)
		t.ensureRunning()
	}
}
