package etcdmember

import (
	"errors"
	"os"
	"strings"
	"testing"

	"baton/internal/config"
)

func specOfC(t *testing.T) spec {
	return spec{Node: "c", Etcd: config.Etcd{Embedded: config.Embedded{
		DataDir: t.TempDir(), Members: []config.EtcdMember{{Node: "a", Address: "a:1"}, {Node: "b", Address: "b:1"}, {Node: "c", Address: "c:1"}},
	}}}
}

func TestAMemberWithoutDataStartsOnlyWhenThatIsSafe(t *testing.T) {
	roster := func(c slot) answer {
		return answer{slots: []slot{{Name: "a", PeerURLs: []string{"http://a:2"}}, {Name: "b", PeerURLs: []string{"http://b:2"}}, c}}
	}
	here, elsewhere := []string{"http://c:2"}, []string{"http://old:2"}
	forming, invited := roster(slot{Name: "c", PeerURLs: here}), roster(slot{PeerURLs: here})
	empty, silent := answer{empty: true, slots: forming.slots}, answer{err: errors.New("no route")}
	for name, c := range map[string]struct {
		a, b    answer
		join    bool
		refusal string
	}{
		"all are new":            {a: empty, b: empty},
		"the others were sooner": {a: forming, b: empty},
		"replaced":               {a: invited, b: silent, join: true},
		"cut off":                {a: silent, b: silent, refusal: "must hear"},
		"two of three wiped":     {a: empty, b: silent, refusal: "must hear"},
		"one remembers it":       {a: invited, b: roster(slot{"c", here, here}), refusal: "baton etcd replace c"},
		"known at another place": {a: silent, b: roster(slot{"c", elsewhere, elsewhere}), refusal: "baton etcd replace c"},
		"another list":           {a: empty, b: roster(slot{Name: "d", PeerURLs: here}), refusal: "one list"},
	} {
		join, err := specOfC(t).judge([]answer{c.a, c.b})
		if join != c.join || (err == nil) != (c.refusal == "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("%s: got %v, %v", name, join, err)
		}
	}
}

func TestDataOfAnotherMemberIsRefused(t *testing.T) {
	// The first row is format 1 as released: it must open for good.
	for label, want := range map[string]string{
		`{"format":1,"node":"c","peer_url":"http://c:2","members":["a","b","c"]}`: "",
		`{"format":1,"node":"b","peer_url":"http://b:2","members":["a","b","c"]}`: `belongs to the member "b"`,
		`{"format":1,"node":"c","peer_url":"http://x:2","members":["a","b","c"]}`: "baton etcd replace c",
		`{"format":1,"node":"c","peer_url":"http://c:2","members":["c"]}`:         "a cluster of c,",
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
