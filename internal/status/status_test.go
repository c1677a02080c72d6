package status

import (
	"encoding/json"
	"net/netip"
	"strings"
	"testing"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// healthy is a group in which a serves and b is its witness.
func healthy() *record.Snapshot {
	s := &record.Snapshot{Lock: record.Lock{Node: "a", Rev: 1, Leased: true}, TermRev: 1}
	for i, node := range []string{"a", "b"} {
		s.Members = append(s.Members, record.Member{Active: record.Fit, Standby: record.Fit, Profile: record.Profile{
			Peer: record.Peer{Node: node, Instance: record.Instance(i + 1)}, Heartbeat: netip.MustParseAddrPort("192.0.2.1:7000"),
		}})
	}
	s.Term = &record.Term{
		Number: 7, Holder: s.Members[0].Peer, State: record.Held, Serving: true, Clustered: true, InSync: []string{"a", "b"},
		Timings: record.Timings{LeaseTTL: 5 * time.Second, Grace: record.Unlimited}, Witnesses: []record.Witness{{Peer: s.Members[1].Peer}},
	}
	return s
}

func TestHealthyGroup(t *testing.T) {
	r := Build("db", healthy())
	want := `db: a is active (term 7, clustered)

NODE  ROLE     HEALTH  IN SYNC  WITNESS  NOTE
a     active   fit     yes      no
b     standby  fit     yes      yes

The group can take 1 more node failure, as long as etcd keeps its majority: b can take over.
`
	if got := r.Text(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	text, _ := json.Marshal(r)
	for _, documented := range []string{
		`"service":"db","active":"a","term":7,"state":"started","clustered":true,"blocked":""`,
		`"node":"b","role":"standby","fit_active":true,"fit_standby":true,"witness":true`,
	} {
		if !strings.Contains(string(text), documented) {
			t.Errorf("%s is missing from %s", documented, text)
		}
	}
}

func TestEmptyListsAreNotNull(t *testing.T) {
	if text, _ := json.Marshal(Build("db", &record.Snapshot{})); strings.Contains(string(text), "null") {
		t.Errorf("got %s", text)
	}
}

func TestBlockedGivesTheCauseAndTheWayOut(t *testing.T) {
	type snapshot = record.Snapshot
	onlyB := func(s *snapshot) *record.Member {
		s.Term.Release("stopped")
		s.Members = s.Members[1:]
		return &s.Members[0]
	}
	for _, c := range []struct {
		cause, way string
		edit       func(*snapshot)
	}{
		{"No node is running", "`baton run`", func(s *snapshot) { *s = snapshot{} }},
		{"a has lost its lock", "witnesses end its term", func(s *snapshot) { s.Lock = record.Lock{} }},
		{"gone for 5s", "`baton fence a --confirm`", func(s *snapshot) { s.Lock, s.Term.Witnesses = record.Lock{}, nil }},
		{"witnesses are gone too", "`baton fence a --confirm`", func(s *snapshot) { s.Lock, s.Members = record.Lock{}, s.Members[:1] }},
		{"a is taking over: running trigger_fence", "`baton fence db3 --confirm`", func(s *snapshot) {
			s.Term.Serving, s.Members[0].Waiting = false, "running trigger_fence for db3"
			s.Term.AddSuspect(record.Suspect{Peer: record.Peer{Node: "db3"}})
		}},
		{"b is about to take over", "", func(s *snapshot) { onlyB(s) }},
		{"flapping", "up to 2s", func(s *snapshot) { onlyB(s); s.Term.Flaps = record.FlapLimit }},
		{"b is not responding", "health check", func(s *snapshot) { onlyB(s).Active = record.NotResponding }},
		{"b cannot hold the address", "link up on b", func(s *snapshot) { onlyB(s).Obstacle = record.LinkDown }},
		{"not ready for a takeover (no disk)", "Mend that on b", func(s *snapshot) { b := onlyB(s); b.Obstacle, b.Trouble = record.HostNotReady, "no disk" }},
		{"b is witness_only", "a node that can serve", func(s *snapshot) { onlyB(s).WitnessOnly = true }},
		{"b is backing off (no disk)", "tries again", func(s *snapshot) { b := onlyB(s); b.Obstacle, b.Trouble = record.BackingOff, "no disk" }},
		{"b is not in sync", "Only a has", func(s *snapshot) { onlyB(s).Takeover, s.Term.InSync = record.TakeoverInSync, []string{"a"} }},
		{"b is not in sync", "`baton switchover --to b --force`", func(s *snapshot) { onlyB(s).Takeover, s.Term.InSync = record.TakeoverInSync, []string{"a"} }},
		{"b is in maintenance", "`baton maintenance b off`", func(s *snapshot) { onlyB(s); s.Control.Maintenance = []string{"b"} }},
		{"b has no room (the service needs 2GiB, and others leave less of its 4GiB)", "capacity.memory", func(s *snapshot) {
			b := onlyB(s)
			b.Obstacle, b.Needs.Memory, b.Capacity.Memory = record.NoRoom, 2<<30, 4<<30
		}},
		{"it is best_effort", "make room", func(s *snapshot) { onlyB(s); s.Term.Error, s.Term.NoRoom = "it is best_effort", true }},
		{"b is stopping", "`baton run`", func(s *snapshot) { onlyB(s).Obstacle = record.Leaving }},
		{"is paused", "`baton resume`", func(s *snapshot) { onlyB(s); s.Control.Paused = true }},
		{"set to stopped", "`baton set started`", func(s *snapshot) { onlyB(s); s.Control.State = record.Stopped }},
		{"set to disabled", "`baton set started`", func(s *snapshot) { onlyB(s); s.Control.State = record.Disabled }},
		{"set to ignored", "`baton set started`", func(s *snapshot) { onlyB(s); s.Control.State = record.Ignored }},
		{"error state: no disk", "`baton set disabled` and `baton set started`", func(s *snapshot) { onlyB(s); s.Term.Error = "no disk" }},
		{"after a reboot", "`baton resume`", func(s *snapshot) { s.Control.Paused, s.Term.Frozen, s.Members[0].Instance = true, true, 9 }},
		{"a failed to demote", "`baton fence a --confirm`", func(s *snapshot) {
			onlyB(s)
			s.Term.AddSuspect(record.Suspect{Peer: s.Term.Holder, DemotionFailed: true})
		}},
	} {
		s := healthy()
		c.edit(s)
		if r := Build("db", s); r.Active != "" || r.Clustered || !strings.Contains(r.Blocked, c.cause) || !strings.Contains(r.Blocked, c.way) {
			t.Errorf("want %q and %q, got %+v", c.cause, c.way, r)
		}
	}
}

// An operator who is told to fence the wrong node may declare off one that runs.
func TestTakeoverNamesOnlyTheNodeThatItWaitsFor(t *testing.T) {
	for waiting, want := range map[string]int{
		"running become_active":                           0,
		"running trigger_fence for c2":                    0,
		"running trigger_fence for c":                     1,
		"waiting 11s for c's watchdog to reset it":        1,
		"waiting 11s (fence.wait) for c to demote itself": 1,
	} {
		s := healthy()
		s.Term.Serving, s.Members[0].Waiting = false, waiting
		s.Term.AddSuspect(record.Suspect{Peer: record.Peer{Node: "c"}})
		if blocked := Build("db", s).Blocked; strings.Count(blocked, "baton fence c ") != want {
			t.Errorf("got %q", blocked)
		}
	}
}

func TestWarnings(t *testing.T) {
	c := []record.Suspect{{Peer: record.Peer{Node: "c"}}}
	for want, edit := range map[string]func(*record.Snapshot){
		"let UDP pass":                       func(s *record.Snapshot) { s.Term.Witnesses = nil },
		"Heartbeats are off":                 func(s *record.Snapshot) { s.Term.Witnesses, s.Members[1].Heartbeat = nil, netip.AddrPort{} },
		"on another node":                    func(s *record.Snapshot) { s.Term.Witnesses, s.Members = nil, s.Members[:1] },
		"c failed to demote":                 func(s *record.Snapshot) { s.Term.Unproven = c },
		"c is presumed stopped":              func(s *record.Snapshot) { s.Term.Presumed = c },
		"by timing, not proof":               func(s *record.Snapshot) { s.Term.Fencing.Wait = time.Second },
		"addresses (a: none; b: 192.0.2.9)":  func(s *record.Snapshot) { s.Members[1].Addresses = "192.0.2.9" },
		"version (a: 1; b: 2)":               func(s *record.Snapshot) { s.Members[0].Version, s.Members[1].Version = "1", "2" },
		"a, b: mind the gap":                 func(s *record.Snapshot) { s.Members[0].Advice, s.Members[1].Advice = "mind the gap", "mind the gap\n" },
		"fails now and then (exit 1)":        func(s *record.Snapshot) { s.Members[0].FailedCheck = "exit 1" },
		"a cannot freeze its term (no disk)": func(s *record.Snapshot) { s.Members[0].CannotFreeze = "no disk" },
		"flapping: 3 terms in a row failed soon after they began, on a, b.": func(s *record.Snapshot) { s.Term.Flaps, s.Term.Tried = 3, []string{"b", "a", "b"} },
		"wiped or restored": func(s *record.Snapshot) { s.Term.Story.Rewritten = true },
	} {
		s := healthy()
		edit(s)
		if got := Build("db", s).Warnings; len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("got %q, want one warning with %q", got, want)
		}
	}
}

func TestGateIsShownWhileItIsArmed(t *testing.T) {
	s := healthy()
	s.Term.Fencing = record.Fencing{Wait: time.Second, Gate: true}
	if r := Build("db", s); !r.Gated || len(r.Warnings) > 0 || !strings.Contains(r.Text(), "(term 7, clustered, gated)") {
		t.Errorf("got\n%s", r.Text())
	}
	s.Term.Frozen = true
	if Build("db", s).Gated {
		t.Error("a frozen term has no gate")
	}
}

func TestNodeBehindItsGateIsNotCalledStopped(t *testing.T) {
	silent := record.Suspect{Peer: record.Peer{Node: "c"}, Term: 6, Fencing: record.Fencing{Gate: true}}
	failed := silent
	failed.DemotionFailed = true
	for _, c := range []struct {
		unproven, presumed []record.Suspect
		want               []string
	}{
		{nil, []record.Suspect{silent}, []string{"c is presumed stopped behind its gate", "may still run", "`baton run`"}},
		{nil, []record.Suspect{failed}, []string{"c failed to demote", "Its gate keeps clients out", "Stop the service on c"}},
		{[]record.Suspect{failed}, nil, []string{"c failed to demote", "Its gate keeps clients out", "Stop the service on c"}},
	} {
		s := healthy()
		s.Term.Unproven, s.Term.Presumed = c.unproven, c.presumed
		r := Build("db", s)
		for _, want := range append(c.want, "`baton fence c --confirm`") {
			if len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], want) || len(r.Presumed) != len(c.presumed) {
				t.Errorf("want %q, got %q, with %q presumed", want, r.Warnings, r.Presumed)
			}
		}
	}
}

func TestTextFromEtcdCannotDriveTheTerminal(t *testing.T) {
	const escape = "\x1b[2J"
	s := healthy()
	s.Term.Release("stopped")
	b := &s.Members[1]
	b.Node, b.Trouble, b.Active = "b"+escape, escape, record.Health(escape)
	if text := Build("db", s).Text(); strings.Contains(text, "\x1b") {
		t.Errorf("got %q", text)
	}
}

func TestOrderOfAddressesIsNoDisagreement(t *testing.T) {
	s := healthy()
	s.Members[0].Addresses, s.Members[1].Addresses = "192.0.2.8 192.0.2.9", "192.0.2.9 192.0.2.8"
	if got := Build("db", s).Warnings; len(got) != 0 {
		t.Errorf("got %q", got)
	}
}

func TestServingGroupShowsItsMarginAndStandingRequests(t *testing.T) {
	type snapshot = record.Snapshot
	for _, c := range []struct {
		tolerated int
		want      string
		edit      func(*snapshot)
	}{
		{1, "b (not in sync) can take over", func(s *snapshot) { s.Term.InSync = []string{"a"} }},
		{0, "NO more failures", func(s *snapshot) { s.Term.InSync, s.Members[1].Takeover = []string{"a"}, record.TakeoverInSync }},
		{0, "NO more failures", func(s *snapshot) { s.Members[1].WitnessOnly = true }},
		{0, "b is in maintenance until `baton maintenance b off`", func(s *snapshot) { s.Control.Maintenance = []string{"b"} }},
		{1, "c is in maintenance, and gets the role back", func(s *snapshot) { s.Control.Maintenance, s.Term.Home = []string{"c"}, "c" }},
		{0, "a has yet to freeze", func(s *snapshot) { s.Control.Paused = true }},
		{0, "paused, frozen)", func(s *snapshot) { s.Control.Paused, s.Term.Frozen, s.Members[0].Frozen = true, true, true }},
		{0, "No baton is running on a", func(s *snapshot) { s.Term.Frozen, s.Lock, s.Members = true, record.Lock{}, s.Members[1:] }},
		{0, "not ready for a takeover (no disk)", func(s *snapshot) { s.Members[1].Obstacle, s.Members[1].Trouble = record.HostNotReady, "no disk" }},
		{1, "b (not in sync) can take over", func(s *snapshot) { s.Term.InSync, s.Members[0].Takeover = []string{"a"}, record.TakeoverInSync }},
		{1, "fit, with failed checks", func(s *snapshot) { s.Members[0].FailedCheck = "exit 1" }},
		{1, "clustered, flapping)", func(s *snapshot) { s.Term.Flaps = record.FlapLimit }},
		{1, "is not in sync, and yields", func(s *snapshot) {
			c := s.Members[1]
			c.Node, s.Members[1].Takeover = "c", record.TakeoverInSync
			s.Members = append(s.Members, c)
		}},
		{1, "moving to b", func(s *snapshot) { s.Term.Move.To = "b" }},
		{1, "restarting the service; is unfit", func(s *snapshot) { s.Members[0].Active, s.Members[0].Waiting = record.Unfit, "restarting the service" }},
	} {
		s := healthy()
		c.edit(s)
		if r := Build("db", s); r.Active != "a" || r.FailuresTolerated != c.tolerated || !strings.Contains(r.Text(), c.want) {
			t.Errorf("want %d and %q, got %d and\n%s", c.tolerated, c.want, r.FailuresTolerated, r.Text())
		}
	}
}

func TestClosedNodeSaysThatNobodyServes(t *testing.T) {
	s := healthy()
	r := BuildLocal("db", core.Local{Role: core.RoleActive, Deadline: core.Never, Closed: true, Member: s.Members[0], Records: s}, 0)
	if r.Local.Serving || !r.Local.Closed || r.Active != "" || !strings.Contains(r.Blocked, "a keeps clients away") {
		t.Errorf("got %+v and %+v", r, r.Local)
	}
}

func TestNothingFailsOverUnderAnAlarm(t *testing.T) {
	r := Build("db", healthy())
	r.SetEtcd(Etcd{Endpoints: 3, Failing: []string{"e2"}, Alarm: "NOSPACE"})
	if text := r.Text(); r.FailuresTolerated != 0 || !strings.Contains(text, "NO more failures") || !strings.Contains(text, "2 of 3 endpoints answer; mend e2") {
		t.Errorf("got %d and\n%s", r.FailuresTolerated, text)
	}
}

func TestHistoryTellsHowLongNobodyServed(t *testing.T) {
	at := func(second int) time.Time { return time.Date(2026, 1, 2, 3, 4, second, 0, time.UTC) }
	term := func(number uint64, node string, state record.TermState, story record.Story) record.Term {
		return record.Term{Number: number, Holder: record.Peer{Node: node}, State: state, Story: story}
	}
	got := HistoryText(History([]record.Term{
		term(1, "a", record.Ended, record.Story{Served: true, BeganAt: at(0), EndedAt: at(10), Ended: "it went silent"}),
		term(2, "b", record.Released, record.Story{BeganAt: at(10), EndedAt: at(11), Ended: "become_active failed"}),
		term(3, "c", record.Released, record.Story{Served: true, BeganAt: at(14), EndedAt: at(20), Ended: "stopped"}),
		term(4, "a", record.Released, record.Story{Served: true, BeganAt: at(20), EndedAt: at(30), Ended: "stopped", Gap: 12 * time.Millisecond}),
		term(6, "b", record.Held, record.Story{Served: true, BeganAt: at(50)}),
	}), time.UTC)
	want := `TERM  NODE  BEGAN                    LASTED  GAP BEFORE  WHY IT ENDED
1     a     2026-01-02 03:04:00 UTC  10s     -           it went silent
2     b     2026-01-02 03:04:10 UTC  1s      -           never served: become_active failed
3     c     2026-01-02 03:04:14 UTC  6s      ~4s         stopped
4     a     2026-01-02 03:04:20 UTC  10s     12ms        stopped
6     b     2026-01-02 03:04:50 UTC  -       -           (current)
`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}
