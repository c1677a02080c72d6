package etcdmember

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/etcdmember/image"
)

func specOfC(t *testing.T) spec {
	return spec{Node: "c", Etcd: config.Etcd{Embedded: config.Embedded{
		DataDir: t.TempDir(), Members: []config.EtcdMember{{Node: "a", Address: "a:1"}, {Node: "b", Address: "b:1"}, {Node: "c", Address: "c:1"}},
	}}}
}

func served(node string) slot {
	return slot{Name: node, PeerURLs: []string{"http://" + node + ":2"}, ClientURLs: []string{"http://" + node + ":1"}}
}

func rosterWith(slots ...slot) answer { return answer{node: "a", slots: slots} }

func recovered(a answer, r image.Recovery) answer {
	a.cluster = r.Cluster()
	return a
}

func wantRefusal(t *testing.T, name string, err error, words string) {
	t.Helper()
	if (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Errorf("%s: got %v, want %q", name, err, words)
	}
}

func TestAMemberWithoutDataStartsOnlyWhenThatIsSafe(t *testing.T) {
	a, b, here := served("a"), served("b"), served("c").PeerURLs
	forming, invited := rosterWith(a, b, slot{Name: "c", PeerURLs: here}), rosterWith(a, b, slot{PeerURLs: here})
	empty, silent := answer{empty: true, slots: forming.slots}, answer{err: errors.New("no route")}
	learner, moved, old := slot{PeerURLs: here, Learner: true}, served("old"), rosterWith(a, b, served("c"))
	moved.Name = "c"
	for name, c := range map[string]struct {
		a, b    answer
		joins   int // members
		refusal string
	}{
		"all are new":              {a: empty, b: empty},
		"the others were sooner":   {a: forming, b: empty},
		"replaced":                 {a: invited, b: silent, joins: 3},
		"cut off":                  {a: silent, b: silent, refusal: "must hear"},
		"two of three wiped":       {a: empty, b: silent, refusal: "must hear"},
		"one remembers it":         {a: invited, b: old, refusal: "run `baton etcd replace c`"},
		"one alone is left":        {a: old, b: empty, refusal: "`baton etcd recover` on a"},
		"known at another place":   {a: silent, b: rosterWith(a, b, moved), refusal: "baton etcd replace c"},
		"another list":             {a: empty, b: rosterWith(a, b, slot{Name: "d", PeerURLs: here}), refusal: "one list"},
		"not added yet":            {a: rosterWith(a), b: empty, refusal: "baton etcd add c c:1"},
		"the second of one":        {a: rosterWith(a, learner), b: empty, joins: 2},
		"a learner, on one word":   {a: rosterWith(a, b, learner), b: silent, refusal: "must hear"},
		"beside an unlisted voter": {a: rosterWith(a, b, served("d"), learner), b: rosterWith(a, b, served("d"), learner), joins: 4},
		"after a recovery":         {a: recovered(rosterWith(a, learner), 5), b: old, joins: 2},
	} {
		got, err := specOfC(t).judge([]answer{c.a, c.b})
		if wantRefusal(t, name, err, c.refusal); len(got.roster) != c.joins {
			t.Errorf("%s: joins %v", name, got.roster)
		}
	}
}

func TestOnlyALaterRecoveryWithoutItSupersedesAMember(t *testing.T) {
	alone, with := rosterWith(served("a")), rosterWith(served("a"), served("c"))
	for name, c := range map[string]struct {
		own   image.Recovery
		other answer
		want  string
	}{
		"left out":               {other: recovered(alone, 5), want: "new cluster"},
		"left out again":         {own: 4, other: recovered(alone, 5), want: "new cluster"},
		"expected, with no data": {other: recovered(rosterWith(served("a"), slot{PeerURLs: served("c").PeerURLs}), 5), want: "new cluster"},
		"joined, in old times":   {other: recovered(with, 5)},
		"the other is the old":   {own: 5, other: alone},
		"by an unlisted member":  {other: recovered(answer{node: "d", slots: []slot{served("d")}}, 5), want: "new cluster"},
		"its address was reused": {other: recovered(answer{node: "d", slots: []slot{served("x")}}, 5)},
		"the other was wiped":    {other: answer{cluster: 1<<64 - 1, slots: alone.slots}},
	} {
		wantRefusal(t, name, specOfC(t).superseded(identity{Recovery: c.own}, []answer{c.other}), c.want)
	}
}

func TestClustersOfOneDoNotStartUnderACommonList(t *testing.T) {
	as := func(node string, a answer) answer { a.node = node; return a }
	alone, grown := identity{Members: []string{"c"}}, identity{Members: []string{"c"}, Peers: map[string]string{"a": "http://a:2"}}
	empty, silent := answer{empty: true, slots: []slot{{PeerURLs: served("c").PeerURLs}}}, answer{err: errors.New("no route")}
	for name, c := range map[string]struct {
		id   identity
		a, b answer
		want string
	}{
		"a rival":       {alone, rosterWith(served("a")), empty, "a may have another"},
		"silence":       {alone, empty, silent, "b may have another"},
		"about to grow": {alone, empty, empty, ""},
		"has grown":     {grown, silent, silent, ""},
	} {
		wantRefusal(t, name, specOfC(t).judgeStrangers(c.id, []answer{as("a", c.a), as("b", c.b)}), c.want)
	}
}

func TestRecoveryIsRefusedWhileABetterWayIsInSight(t *testing.T) {
	silent, peer := answer{node: "b", err: errors.New("no route")}, rosterWith(served("a"))
	for name, c := range map[string]struct {
		voters   string
		other    answer
		revision int64
		want     string
	}{
		"alone":                 {"abc", silent, 0, ""},
		"a majority has data":   {"abc", peer, 0, "enough members"},
		"two of five":           {"abcde", peer, 7, ""},
		"the other is ahead":    {"abcde", peer, 8, "a has a newer copy"},
		"it was done elsewhere": {"abc", recovered(peer, 5), 0, "baton etcd add c c:1"},
	} {
		r := &Recovery{spec: specOfC(t), image: &image.Image{Revision: 7, Voters: map[string]string{}}, answers: []answer{c.other}}
		for _, node := range c.voters {
			r.image.Voters[string(node)] = "url"
		}
		if err := os.MkdirAll(r.spec.dir().path("member/wal/0"), 0o700); err != nil {
			t.Fatal(err)
		}
		other := etcdadmin.MemberState{Member: etcdadmin.Member{Name: "a"}, Revision: c.revision}
		wantRefusal(t, name, r.judge(etcdadmin.Quorum{Members: []etcdadmin.MemberState{other}}), c.want)
	}
}

func TestRecoveriesAreOrderedWhateverTheClockSays(t *testing.T) {
	on := func(node, other string, from image.Recovery, now time.Time) image.Recovery {
		r := &Recovery{spec: spec{Node: node}, others: map[string]string{other: "url"}, image: &image.Image{Recovery: from}}
		return image.RecoveryOf(r.next(now).Cluster()) // as the other members learn it
	}
	now := time.Unix(1_800_000_000, 0)
	first := on("b", "a", 0, now)
	if twin := on("a", "b", 0, now); twin == first {
		t.Errorf("two hosts both made recovery %d, so neither yields", twin)
	}
	if next := on("a", "b", 0, now.Add(time.Second)); next <= first {
		t.Errorf("a second later, %d follows %d", next, first)
	}
	for _, year := range []int{1960, 1970, 9999} {
		if next := on("a", "b", first, time.Date(year, 1, 2, 0, 0, 0, 0, time.UTC)); next <= first {
			t.Errorf("in %d, a snapshot of recovery %d makes %d", year, first, next)
		}
	}
}

func TestRootLeavesARecoveryThatTheMembersUserOwns(t *testing.T) {
	r := &Recovery{spec: specOfC(t), image: &image.Image{Values: map[string][]byte{"k": []byte("v")}}}
	dir, owner := r.spec.dir(), os.Geteuid()
	if os.Chown(string(dir), 1234, 1234) == nil {
		owner = 1234
	}
	if err := os.MkdirAll(dir.path("member/wal/old"), 0o700); err != nil {
		t.Fatal(err)
	}
	if _, err := r.Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	err := filepath.Walk(dir.path(offered), func(path string, info os.FileInfo, err error) error {
		if err == nil && int(info.Sys().(*syscall.Stat_t).Uid) != owner {
			t.Errorf("%s is not user %d's", path, owner)
		}
		return err
	})
	m := &member{spec: r.spec, log: slog.New(slog.DiscardHandler)}
	if err := errors.Join(err, m.adoptRecovered(), m.adoptRecovered(), dir.verify(m.identity())); err != nil {
		t.Fatal(err)
	}
	kept, _ := filepath.Glob(dir.path("member.old-*/wal/old"))
	got, err := image.ReadStore(dir.path("member/" + image.StoreFile))
	if err != nil || string(got.Values["k"]) != "v" || len(kept) != 1 {
		t.Errorf("got %v, %v, and the old data in %v", got, err, kept)
	}
}

func TestDataOfAnotherMemberIsRefused(t *testing.T) {
	// The first row is format 1 as released: it must open for good.
	for label, want := range map[string]string{
		`{"format":1,"node":"c","peer_url":"http://c:2","members":["a","b","c"]}`: "",
		`{"format":1,"node":"b","peer_url":"http://b:2","members":["a","b","c"]}`: `belongs to the member "b"`,
		`{"format":1,"node":"c","peer_url":"http://x:2","members":["a","b","c"]}`: "baton etcd replace c",
		`{"format":1,"node":"c","peer_url":"http://c:2","members":["c"]}`:         "",
		`{"format":2,"members":{}}`: "later release",
		``:                          "no readable baton.json",
	} {
		s := specOfC(t)
		if err := os.WriteFile(s.dir().path(identityFile), []byte(label), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := s.dir().verify(s.identity()); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", label, err, want)
		}
	}
}

func TestOnlyAMajorityOfOneClusterMakesARecoveryNeedless(t *testing.T) {
	t.Parallel()
	three := []slot{{Name: "a"}, {Name: "b"}, {Name: "c"}, {Name: "d", Learner: true}}
	from := func(node string, cluster uint64) answer { return answer{node: node, slots: three, cluster: cluster} }
	for name, c := range map[string]struct {
		answers []answer
		want    bool
	}{
		"both are back":     {[]answer{from("a", 1), from("b", 1)}, true},
		"one is silent":     {[]answer{from("a", 1), {node: "b", err: os.ErrDeadlineExceeded}}, false},
		"one has no data":   {[]answer{from("a", 1), {node: "b", slots: three, empty: true}}, false},
		"one has no vote":   {[]answer{from("a", 1), from("d", 1)}, false},
		"of other clusters": {[]answer{from("a", 1), from("b", 2)}, false},
	} {
		if got := haveMajority(c.answers); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
