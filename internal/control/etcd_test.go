package control

import (
	"errors"
	"strings"
	"testing"

	"baton/internal/config"
	"baton/internal/etcdadmin"
)

// rosterOf reads members such as "a b- c?": b is down, and c is a learner that has yet to start. The file lists those in listed.
func rosterOf(members, listed string) (r roster) {
	r.cfg.Etcd.Embedded.Insecure = true
	for node := range strings.FieldsSeq(listed) {
		r.cfg.Etcd.Embedded.Members = append(r.cfg.Etcd.Embedded.Members, config.EtcdMember{Node: node, Address: node + ":2379"})
	}
	for i, word := range strings.Fields(members) {
		node := word[:1]
		m := etcdadmin.MemberState{Answering: word == node, Listed: strings.Contains(listed, node)}
		m.Member = etcdadmin.Member{ID: uint64(i + 1), Name: node, PeerURL: "http://" + node + ":2380", ClientURL: "http://" + node + ":2379"}
		if !m.Answering {
			m.Fault = errors.New("no answer")
		}
		if strings.HasSuffix(word, "?") {
			m.Learner, m.ClientURL = true, ""
		}
		r.Members = append(r.Members, m)
	}
	return r
}

func TestChangesOfEtcdsMembersThatAreRefused(t *testing.T) {
	for _, c := range []struct{ members, listed, command, want string }{
		{"a", "a", "add b b", ""},
		{"a b?", "a", "add b b", ""},
		{"a b c d-", "a b c", "add e e", ""},
		{"a b?", "a", "add c c", "b has not yet"},
		{"a b c-", "a b c", "add d d", "down: c"},
		{"a b c-", "a b c", "add c c", "baton etcd replace c"},
		{"a b c", "a", "add c x", "c is a member already, at"},
		{"a b c", "a b c d", "add d x", "has d at d:2379"},
		{"a b c", "a", "add d c", "share a port"},
		{"a b c", "a", "add d c:2380", "share a port"},
		{"a b?", "a", "add d b", "address of the member b"},
		{"a", "a", "add b 127.0.0.1", "loopback"},
		{"a", "a", "add b 0.0.0.0", "cannot reach"},
		{"a", "a", "add b http://b", "has a scheme"},
		{"a", "a", "add ../b b", "not a usable name"},
		{"a b c d e f g", "a", "add h h", "the most members"},

		{"a b c-", "a b c", "remove c", ""},
		{"a b", "a b c", "remove a", ""},
		{"a b?", "a", "remove http://b:2380", ""},
		{"a b c-", "a b c", "remove b", "no majority (down: c)"},
		{"a b?", "a", "remove a", "last member"},
		{"a b c", "a", "remove a", "would lose etcd"},
		{"a b c", "a b c", "remove d", "its members are: a, b, c"},

		{"a b c- d e", "a b c", "replace c", ""},
		{"a b c", "a b c", "replace c", "is alive"},
		{"a b?", "a b", "replace b", ""},
		{"a b-", "a b", "replace b", "too few members answer"},
		{"a- b- c-", "a b c", "replace c", "too few members answer"},
		{"a b c", "a b c d", "replace d", "baton etcd add d d:2379"},
	} {
		r, words := rosterOf(c.members, c.listed), strings.Fields(c.command)
		var err error
		switch words[0] {
		case "add":
			_, _, err = r.mayAdd(words[1], words[2])
		case "remove":
			_, _, err = r.mayRemove(words[1])
		default:
			next, _ := r.cfg.Etcd.Embedded.Member(words[1])
			_, err = r.mayReplace(next)
		}
		if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s, with %s: got %v, want %q", c.command, c.members, err, c.want)
		}
	}
}
