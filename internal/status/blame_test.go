package status

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/core"
	"baton/internal/etcdadmin"
	"baton/internal/record"
	"baton/lease"
)

// trio is healthy with a second standby, c.
func trio() *record.Snapshot {
	s := healthy()
	c := s.Members[1]
	c.Peer = record.Peer{Node: "c", Instance: 3}
	s.Members, s.Term.InSync, s.Term.Witnesses = append(s.Members, c), []string{"a", "b", "c"}, append(s.Term.Witnesses, record.Witness{Peer: c.Peer})
	return s
}

func TestNobodyServesHasALineForEachNodeAndThenTheCommand(t *testing.T) {
	s, since := trio(), time.Date(2026, 3, 2, 3, 4, 5, 0, time.Local)
	s.Term.Release("stopped")
	s.Members, s.Absent = s.Members[1:], []record.RosterEntry{{Node: "a", DownSince: since}}
	s.Term.InSync, s.Control.Maintenance = []string{"a"}, []string{"c"}
	s.Members[0].Takeover, s.Members[1].Takeover = record.TakeoverInSync, record.TakeoverInSync
	s.Members[0].Addresses, s.Members[1].Addresses = "192.0.2.100", "192.0.2.100"
	want := strings.ReplaceAll(`db: NOBODY IS SERVING
Floating address: 192.0.2.100
No node can take over.
  b is not in sync.
  c is in maintenance.
  a is down since `+since.Format(timeLayout)+`: it is off, or cut off from etcd.

What to do:
  Only a has every acknowledged write: bring that back, or give up the writes that b lacks with 'baton switchover --to b --force'.
  Type 'baton maintenance c off'.
  Bring a back, with baton running.

NODE  ROLE     HEALTH  IN SYNC  WITNESS  NOTE
a     down     -       -        -
b     standby  fit     no       no
c     standby  fit     no       no
`, "'", "`")
	r := Build("db", s)
	if got := r.Text(); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
	var got []string
	for _, p := range r.Problems {
		got = append(got, p.Node+" "+string(p.Kind)+" "+p.Command)
	}
	if want := []string{"b out_of_sync baton switchover --to b --force", "c maintenance baton maintenance c off", "a down "}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestBlameGoesToTheTrueCause(t *testing.T) {
	type snapshot = record.Snapshot
	for _, c := range []struct {
		want, not string
		edit      func(*snapshot)
	}{
		{"a is demoting (handing over to b)", "a is active", func(s *snapshot) { s.Members[0].Retiring = record.Retiring{Term: 7, Why: "handing over to b"} }},
		{"a is active", "is demoting", func(s *snapshot) { s.Members[0].Retiring.Term = 6 }},
		{"a is demoting (become_active failed)", "taking over", func(s *snapshot) {
			s.Term.Serving, s.Members[0].Retiring = false, record.Retiring{Term: 7, Why: "become_active failed"}
		}},
		{"stopped saying", "become_active", func(s *snapshot) { s.Term.Serving, s.Members = false, s.Members[1:] }},
		{"only to fence", "is taking over", func(s *snapshot) { s.Term.Serving, s.Control.State = false, record.Stopped }},
		{"b or c is about to take over", "a is about", func(s *snapshot) { s.Term.End("silent") }},
		{"\nc is about to take over", "b or", func(s *snapshot) { s.Term.Release(""); s.Term.Move.To = "c" }},
		{"has not been heard from", "about to take over", func(s *snapshot) { s.Term.End("silent"); s.Members = s.Members[:1] }},
		{"a failed to demote (stuck)", "not in sync", func(s *snapshot) {
			s.Term.End("")
			s.Term.Unproven[0].DemotionFailed, s.Members[0].Obstacle, s.Members[0].Trouble = true, record.BackingOff, "stuck"
		}},
		{"and start baton there", "keeps trying", func(s *snapshot) {
			s.Term.End("")
			s.Term.Unproven[0].DemotionFailed, s.Members = true, s.Members[1:]
		}},
		{"`baton fence a --confirm`", "about to", func(s *snapshot) {
			s.Term.End("")
			s.Members = s.Members[1:2]
			s.Members[0].CanFence, s.Members[0].Obstacle = true, record.BackingOff
		}},
		{"Wait for the first health check", "Mend", func(s *snapshot) { s.Term, s.Members = nil, s.Members[:1]; s.Members[0].Active = record.Starting }},
		{"cannot be read (upgrade baton)", "health check", func(s *snapshot) {
			s.Term, s.Members = nil, s.Members[:1]
			s.Members[0].Instance, s.Members[0].Active, s.Members[0].HealthDetail = 0, record.Unfit, "upgrade baton"
		}},
		{"a never gets in sync", "Only", func(s *snapshot) { s.Term, s.Members = nil, s.Members[:1]; s.Members[0].Async = true }},
		{"on a, become_clustered failed", "--force", func(s *snapshot) {
			s.Term.InSync, s.Members[1].Takeover = []string{"a"}, record.TakeoverInSync
			s.Members[0].ClusterHookFails, s.Members[0].Trouble = true, "become_clustered failed"
		}},
		{"1 more node failure", "b, c can", func(s *snapshot) { s.Term.Presumed = []record.Suspect{{Peer: s.Members[2].Peer}} }},
		{"or earlier: it is off", "exited", func(s *snapshot) {
			s.Absent = []record.RosterEntry{{Node: "d", DownSince: time.Now(), OrEarlier: true}}
		}},
		{"`baton remove node d`", "is off", func(s *snapshot) { s.Absent = []record.RosterEntry{{Node: "d", DownSince: time.Now(), Exited: true}} }},
		{"c     down", "since", func(s *snapshot) { s.Members = s.Members[:2] }}, // of a release with no roster
	} {
		s := trio()
		c.edit(s)
		if text := Build("db", s).Text(); !strings.Contains(text, c.want) || strings.Contains(text, c.not) {
			t.Errorf("want %q and not %q in:\n%s", c.want, c.not, text)
		}
	}
}

func TestLocalViewCallsAnotherNodeActiveOnlyWhileItIsHeard(t *testing.T) {
	const now = time.Minute
	for name, c := range map[string]struct {
		err           error
		read, beat    time.Duration // ago; a beat of 0 is none
		active, shows string
	}{
		"heartbeats go on":        {lease.ErrUnreachable, 30 * time.Second, time.Second, "a", "It heard a 1s ago"},
		"a and etcd are off":      {lease.ErrUnreachable, 14 * time.Second, 12 * time.Second, "", "db: a was last heard 12s ago"},
		"no read has failed yet":  {nil, 5 * time.Second, 4 * time.Second, "", "db: a was last heard 4s ago"},
		"heartbeats are off":      {lease.ErrUnreachable, 6 * time.Second, 0, "", "db: a was last heard 6s ago"},
		"a full etcd still reads": {lease.ErrNoSpace, 4 * time.Second, 0, "a", "a is active"},
	} {
		s := healthy()
		s.Term.Timings.FailoverTimeout = 2500 * time.Millisecond
		l := core.Local{Role: core.RoleStandby, Member: s.Members[1], Records: s, RecordsAt: now - c.read, EtcdErr: c.err}
		if c.beat != 0 {
			l.HeardAt, l.HeardTerm = now-c.beat, 7
		}
		r := BuildLocal("db", l, now)
		if text := r.Text(); r.Active != c.active || !strings.Contains(text, c.shows) || strings.Contains(text, "a is active") != (c.active != "") {
			t.Errorf("%s: got\n%s", name, text)
		}
	}
}

func TestLocalViewBlamesEtcdOnlyWhenItFails(t *testing.T) {
	s := healthy()
	l := core.Local{Role: core.RoleDemoting, Member: s.Members[0], Records: s}
	l.Member.Retiring.Why = "it is unfit"
	if r := BuildLocal("db", l, 0); !strings.Contains(r.Blocked, "a is demoting (it is unfit)") || strings.Contains(r.Blocked, "etcd") {
		t.Errorf("got %q", r.Blocked)
	}
	s.Term.Release("")
	l.EtcdErr = lease.ErrUnreachable
	if r := BuildLocal("db", l, 0); !strings.Contains(r.Blocked, "cannot use etcd") || strings.Contains(r.Blocked, "about to") {
		t.Errorf("got %q", r.Blocked)
	}
}

func TestCountOfFailuresIncludesEtcd(t *testing.T) {
	for _, c := range []struct {
		members   string // a capital is a dead one
		tolerated int
		want      string
	}{
		{"abc", 1, "1 more failure, which is all that etcd can"},
		{"abC", 0, "NO more failures: the next may cost etcd its majority"},
		{"xyZ", 0, "etcd's member Z does not answer (refused)"},
		{"aBC", 0, "NO MAJORITY"},
		{"abcde", 2, "2 more failures, and so can etcd"},
		{"abcd", 1, "4 of 4 members serve, and 3 must"},
		{"a", 0, "NO more failures"},
		{"x", 2, "nothing fails over while it is down"},
		{"", 2, "as long as etcd keeps its majority"},
	} {
		var q etcdadmin.Quorum
		for _, name := range strings.Split(c.members, "") {
			m := etcdadmin.MemberState{Member: etcdadmin.Member{Name: name}, Answering: name >= "a"}
			if !m.Answering {
				m.Fault = errors.New("refused")
			}
			q.Members = append(q.Members, m)
		}
		r := Build("db", trio())
		r.SetEtcd(EtcdOf(q))
		if r.FailuresTolerated != c.tolerated || r.SpareNodes != 2 || !strings.Contains(r.Text(), c.want) {
			t.Errorf("%s: want %d and %q, got %d and\n%s", c.members, c.tolerated, c.want, r.FailuresTolerated, r.Text())
		}
	}
}

func TestFencingIsTheWeakestThatASuccessorWouldUse(t *testing.T) {
	type members = []record.Member
	for want, edit := range map[FenceMethod]func(members){
		FenceNone:     func(members) {},
		FenceWait:     func(m members) { m[2].Fencing.Wait, m[2].CanFence, m[0].CanFence = time.Second, true, true },
		FenceGate:     func(m members) { m[2].Fencing = record.Fencing{Wait: time.Second, Gate: true} },
		FenceWatchdog: func(m members) { m[2].Fencing = record.Fencing{Watchdog: time.Second, Gate: true} },
		FenceHook:     func(m members) { m[0].CanFence, m[0].FenceAgents, m[1].CanFence = true, true, true },
		FenceAgent:    func(m members) { m[0].CanFence, m[0].FenceAgents, m[1].WitnessOnly = true, true, true },
	} {
		s := trio()
		edit(s.Members)
		proof := want == FenceWatchdog || want == FenceHook || want == FenceAgent
		if got := Build("db", s).Members[2].Fencing; got.Method != want || got.Proof != proof {
			t.Errorf("want %s, got %+v", want, got)
		}
	}
}
