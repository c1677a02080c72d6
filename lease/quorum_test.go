package lease

import (
	"errors"
	"slices"
	"testing"

	"baton/internal/etcdadmin"
)

func testQuorum(t *testing.T, start starter) {
	c := newCluster(t, start, 3)
	all, one := c.client(), newClient(t, Config{Endpoints: c.urls()[:1]})
	await := func(client *Client, canFail, answering, listed int) (q etcdadmin.Quorum) {
		t.Helper()
		eventually(t, "the count is right", func() bool {
			q = admin{client}.Quorum(t.Context())
			answers, lists := 0, 0
			for _, m := range q.Members {
				if m.Answering {
					answers++
				}
				if m.Listed {
					lists++
				}
			}
			return q.Voters() == 3 && q.CanFail() == canFail && answers == answering && lists == listed
		})
		return q
	}
	await(all, 1, 3, 3)
	await(one, 1, 3, 1)
	c.kill(2)
	await(all, 0, 2, 3)
	await(one, 0, 2, 1)
	c.kill(1)
	q := await(all, -2, 1, 3)
	if !slices.ContainsFunc(q.Members, func(m etcdadmin.MemberState) bool { return m.Name == "m0" && errors.Is(m.Fault, ErrNoLeader) }) {
		t.Errorf("the survivor is not said to lack a leader: %+v", q)
	}
}
