package store

import (
	"reflect"
	"testing"

	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/lease"
)

var (
	pinnedNeeds      = record.Resources{MilliCPU: 500, Memory: 1 << 30}
	pinnedAssignment = record.Assignment{Format: 1, Needs: pinnedNeeds, From: "a", Unclean: true}
	pinnedOffer      = record.Offer{
		Format: 1, Eligible: true, Priority: -3, BestEffort: true, Needs: pinnedNeeds, Capacity: record.Resources{MilliCPU: 8000, Memory: 16 << 30},
	}
)

func TestFormatOfThePoolDoesNotDrift(t *testing.T) {
	wantPinned(t, "seat", pinnedOffer)
	wantPinned(t, "berth", pinnedAssignment)
}

func TestPoolFollowsAFailover(t *testing.T) {
	p := &Pool{root: PoolPrefix("/baton")}
	offer, assignment := pinned(t, "seat"), pinned(t, "berth")
	offers := []placement.Offer{{Node: "b", Offer: pinnedOffer}}
	for i, step := range []struct {
		key   string
		value []byte
		want  []placement.Service
	}{
		{"seats/db/b", offer, []placement.Service{{Name: "db", Offers: offers}}},
		{"seats/db/c", []byte("damaged"), []placement.Service{{Name: "db", Offers: offers}}},
		{"vacant/db", assignment, []placement.Service{{Name: "db", Assignment: pinnedAssignment, Since: 2, Offers: offers}}},
		{"held/b/db", assignment, []placement.Service{{Name: "db", Holder: "b", Assignment: pinnedAssignment, Since: 2, Offers: offers}}},
		{"held/a/db", nil, []placement.Service{{Name: "db", Holder: "b", Assignment: pinnedAssignment, Since: 2, Offers: offers}}},
		{"held/b/db", nil, []placement.Service{{Name: "db", Assignment: pinnedAssignment, Since: 2, Offers: offers}}},
		{"seats/db/b", nil, []placement.Service{}},
	} {
		p.Apply(lease.KV{Key: "/baton/.pool/" + step.key, Value: step.value, ModRevision: int64(i)})
		if got := p.Services(); !reflect.DeepEqual(got, step.want) {
			t.Fatalf("after %s: got %+v, want %+v", step.key, got, step.want)
		}
	}
}

// Otherwise the service would count among that node's, should the node die next, and the plan would not hold.
func TestANodeThatOnlyTriedIsNotWhereAServiceCameFrom(t *testing.T) {
	s := storeOnEtcd(t.Context(), t)
	for name, c := range map[string]struct {
		last record.Term
		from string
	}{
		"it served":          {record.Term{State: record.Released, Story: record.Story{Served: true}}, "a"},
		"it died on the way": {record.Term{State: record.Ended}, "a"},
		"it only tried":      {record.Term{State: record.Released}, ""},
	} {
		c.last.Holder.Node = "a"
		next := &record.Term{Holder: record.Peer{Node: "b"}, State: record.Held}
		_, err := s.client.Txn(t.Context(), lease.Txn{Then: s.assignmentWrites(&record.Change{Term: next, Lock: record.TakeLock, Archive: &c.last})})
		must(t, err)
		p, err := ReadPool(t.Context(), s.client, "/baton")
		must(t, err)
		if got := p.Service("db"); got.Holder != "b" || got.Assignment.From != c.from {
			t.Errorf("%s: got %+v, want it on b and from %q", name, got, c.from)
		}
	}
}
