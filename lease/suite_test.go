package lease

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"

	"baton/internal/etcdadmin"
	"baton/lease/embedded"
)

func TestEmbeddedEtcd(t *testing.T) { suite(t, startEmbedded) }

// suite is what must hold with every supported version of etcd.
func suite(t *testing.T, start starter) {
	t.Parallel()
	for name, test := range map[string]func(*testing.T, starter){
		"transactions": testTransactions, "silent endpoints": testSilentEndpoints, "election": testElection,
		"session": testSession, "wipe": testWipe, "no space": testNoSpace, "many watches": testManyWatches,
		"never joined": testNeverJoined, "stray": testStrayEndpoint, "two clusters": testTwoClusters,
		"aliases": testAliases, "member down": testMemberDownAtStart,
		"password": testPassword, "tls": testTLS, "quorum": testQuorum,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, start)
		})
	}
}

func wantError(t *testing.T, err, kind error, words ...string) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("error %q lacks %q", err, word)
		}
	}
}

func keys(r Response) string {
	var names []string
	for _, kv := range r.KVs() {
		names = append(names, kv.Key)
	}
	return strings.Join(names, " ")
}

// checkReads needs /a/1 to /a/3, made by create.
func checkReads(t *testing.T, c *Client, one KV) {
	t.Helper()
	for i, tc := range []struct {
		condition Cmp
		want      bool
	}{
		{ModRevisionIs("/a/1", one.ModRevision), true}, {related(pb.Compare_LESS, ModRevisionIs("/a/1", one.ModRevision)), false},
		{related(pb.Compare_GREATER, ModRevisionIs("/a/2", one.ModRevision)), true}, {related(pb.Compare_NOT_EQUAL, createdAt("/a/1", one.CreateRevision)), false},
		{valueIs("/a/1", "v"), true}, {related(pb.Compare_NOT_EQUAL, valueIs("/none", "v")), false},
		{leaseIs("/a/1", 0), true}, {leaseIs("/a/1", 7), false}, {Absent("/none"), true}, {present("/none"), false},
	} {
		resp, err := c.Txn(within(t, patience), Txn{If: []Cmp{tc.condition}})
		must(t, err)
		if resp.Succeeded != tc.want || len(resp.Results) != 0 {
			t.Errorf("condition %d: got %+v, want %v", i, resp, tc.want)
		}
	}
	resp, err := c.Txn(within(t, patience), Txn{If: []Cmp{Absent("/a/1")}, Else: []Op{descending(GetPrefix("/a/")).Limit(2), getRange("/a/1", "/a/3")}})
	must(t, err)
	if keys(resp) != "/a/3 /a/2 /a/1 /a/2" || resp.Results[0].Count != 3 || resp.ClusterID == 0 || resp.Revision < one.ModRevision {
		t.Errorf("got %+v", resp)
	}
}

func testTransactions(t *testing.T, start starter) {
	c := newCluster(t, start, 1).client()
	one := create(t, c, "/a/1")
	create(t, c, "/a/2")
	create(t, c, "/a/3")
	create(t, c, "/a0")

	before := settledIndex(t, c)
	checkReads(t, c, one)
	if s := (admin{c}).Probe(t.Context())[0]; !s.Reachable || !s.IsLeader || !s.HasLeader || !strings.HasPrefix(s.Version, "3.") || s.Alarms != nil {
		t.Errorf("status is %+v", s)
	}
	if after := raftIndex(t, c); after != before {
		t.Errorf("reads added %d entries to etcd's log", after-before)
	}

	// The plain reads that stand in on an old, full etcd must give the same answers.
	l, err := c.endpoints[0].await(within(t, patience), isTLS)
	must(t, err)
	l.noteFull(rpctypes.ErrGRPCNoSpace)
	checkReads(t, c, one)
	must(t, l.touch(t.Context()))
	l.fullSince.Store(nil)

	if got := keys(run(t, c, DeleteRange("/a/", prefixEnd("/a/")), GetPrefix("/"))); got != "/a0" {
		t.Errorf("the delete left %q", got)
	}
	_, err = try(t, c, PutLeased("/b", nil, 12345))
	wantError(t, err, ErrLeaseNotFound)
	_, err = try(t, c, Put("/b", make([]byte, 3<<20)))
	wantError(t, err, ErrTooLarge)
	_, err = try(t, c, Put("/b", nil), Put("/b", nil))
	wantError(t, err, ErrRejected, "duplicate key")
	run(t, c, Put("/big", make([]byte, 1<<20)))
	_, err = try(t, c, slices.Repeat([]Op{Get("/big")}, maxResponseBytes>>20+1)...)
	wantError(t, err, ErrTooLarge)
	c.Close()
	_, err = try(t, c, Get("/b"))
	wantError(t, err, ErrClosed)
}

func testSilentEndpoints(t *testing.T, start starter) {
	cluster := newCluster(t, start, 3)
	direct := cluster.client()
	proxies, addresses := cluster.proxies()
	var log logBuffer
	// The first name is malformed, so it fails without a question to a name server.
	c := newClient(t, Config{Endpoints: append([]string{"no..such", loopback() + ":23790"}, addresses...), Logger: log.logger()})
	h := watch(t.Context(), c, "/k/")
	h.await(t, "", 3)

	proxies[0].blackHole()
	proxies[1].delay.Store(int64(2 * time.Second))
	create(t, c, "/k/1")
	h.await(t, "/k/1", 1)
	eventually(t, "the endpoint that answers is preferred", func() bool {
		run(t, c, Get("/k/1"))
		order, _ := c.router.plan(c.endpoints, writeCall)
		return order[0].name == addresses[2]
	})

	proxies[1].blackHole()
	proxies[1].delay.Store(0)
	proxies[2].blackHole()
	eventually(t, "every endpoint is logged as down", func() bool {
		_, err := c.Txn(within(t, time.Second), Txn{Then: []Op{Get("/k/1")}})
		wantError(t, err, ErrUnreachable)
		return !slices.ContainsFunc(c.endpoints, func(e *endpoint) bool { return !strings.Contains(log.String(), e.name) || e.healthy() != nil })
	})
	_, err := c.Txn(within(t, 100*time.Millisecond), Txn{Then: []Op{Get("/k/1")}})
	wantError(t, err, ErrUnreachable, addresses[0]+": no answer", addresses[2]+": no answer", "no..such: cannot resolve", ":23790: connection refused")
	wantError(t, err, context.DeadlineExceeded)

	create(t, direct, "/k/missed")
	established := h.count("")
	time.AfterFunc(200*time.Millisecond, proxies[0].heal)
	run(t, c, Get("/k/1")) // begun during the outage
	h.await(t, "", established+1)
	create(t, direct, "/k/2")
	h.await(t, "/k/2", 1)
	eventually(t, "the return is logged", func() bool { return strings.Contains(log.String(), `is back" endpoint=`+addresses[0]) })
	if strings.Count(log.String(), "endpoint=no..such") != 1 {
		t.Errorf("want one line for each change, got:\n%s", &log)
	}
}

func testElection(t *testing.T, start starter) {
	cluster := newCluster(t, start, 3)
	c := cluster.client()
	h := watch(t.Context(), c, "/k/")
	h.await(t, "", 3)
	leader := -1
	eventually(t, "a member leads", func() bool {
		leader = slices.IndexFunc((admin{c}).Probe(t.Context()), func(s etcdadmin.EndpointStatus) bool { return s.IsLeader })
		return leader >= 0
	})
	cluster.kill(leader)
	create(t, c, "/k/1")

	cluster.kill((leader + 1) % 3)
	eventually(t, "the last member has no leader", func() bool {
		s := (admin{c}).Probe(t.Context())[(leader+2)%3]
		return s.Reachable && !s.HasLeader && errors.Is(s.Err, ErrNoLeader)
	})
	eventually(t, "a read fails for want of a leader", func() bool {
		_, err := c.Txn(within(t, 500*time.Millisecond), Txn{If: []Cmp{present("/k/1")}})
		wantError(t, err, ErrUnreachable)
		return errors.Is(err, ErrNoLeader)
	})

	established := h.count("")
	cluster.start(leader)
	h.await(t, "", established+1)
	create(t, c, "/k/2")
	h.await(t, "/k/2", 1)
}

func awaitLease(t *testing.T, s *Session, old ID) ID {
	t.Helper()
	eventually(t, "the session has a new lease", func() bool { return s.ID() != 0 && s.ID() != old })
	return s.ID()
}

func testSession(t *testing.T, start starter) {
	c := newCluster(t, start, 1).client()
	exists := func(key string) bool { return len(run(t, c, Get(key)).KVs()) == 1 }

	var (
		mu      sync.Mutex
		changes []ID
	)
	slow := c.NewSession(time.Hour, func(id ID) {
		mu.Lock()
		defer mu.Unlock()
		changes = append(changes, id)
	})
	first := awaitLease(t, slow, 0)
	must(t, c.revoke(within(t, patience), first))
	slow.RenewNow()
	second := awaitLease(t, slow, first)
	if kv, _ := run(t, c, PutLeased("/closed", nil, second), Get("/closed")).Find("/closed"); kv.Lease != second {
		t.Errorf("read back %+v", kv)
	}
	must(t, slow.Close(within(t, patience)))
	if exists("/closed") || slow.ID() != 0 || !slices.Equal(changes, []ID{first, 0, second}) {
		t.Errorf("after Close: id %d, changes %v", slow.ID(), changes)
	}

	kept, abandoned := c.NewSession(5*time.Second, nil), c.NewSession(7*time.Second, nil)
	run(t, c, PutLeased("/kept", nil, awaitLease(t, kept, 0)), PutLeased("/abandoned", nil, awaitLease(t, abandoned, 0)))
	abandoned.Abandon()
	if !exists("/abandoned") {
		t.Error("Abandon revoked the lease")
	}
	eventually(t, "the abandoned lease expires", func() bool { return !exists("/abandoned") })
	if !exists("/kept") {
		t.Error("the shorter lease was not renewed")
	}
}

func testWipe(t *testing.T, start starter) {
	cluster := newCluster(t, start, 1)
	c := cluster.client()
	s, h := c.NewSession(3*time.Second, nil), watch(t.Context(), c, "/k/")
	old := awaitLease(t, s, 0)
	h.await(t, "", 1)
	for i := range 10 {
		create(t, c, fmt.Sprint("/k/", i))
	}
	h.await(t, "/k/9", 1)

	cluster.kill(0)
	must(t, os.RemoveAll(cluster.configs[0].DataDir))
	established := h.count("")
	cluster.start(0)
	h.await(t, "", established+1)
	create(t, c, "/k/new")
	h.await(t, "/k/new", 1)
	awaitLease(t, s, old)
}

func testNoSpace(t *testing.T, start starter) {
	cluster := newCluster(t, start, 1, func(cfg *embedded.Config) { cfg.QuotaBytes = 1 << 20 })
	c := cluster.client()
	one := create(t, c, "/a/1")
	create(t, c, "/a/2")
	create(t, c, "/a/3")
	id := awaitLease(t, c.NewSession(time.Hour, nil), 0)
	eventually(t, "etcd is full", func() bool {
		_, err := try(t, c, Put("/fill", make([]byte, 200<<10)))
		return errors.Is(err, ErrNoSpace)
	})
	eventually(t, "the alarm shows", func() bool {
		alarms, err := (admin{c}).Alarms(t.Context())
		return err == nil && slices.Equal(alarms, []etcdadmin.Alarm{etcdadmin.AlarmNoSpace})
	})

	// A restart with a lower quota makes sure that the file is over it, not just near it.
	cluster.kill(0)
	cluster.configs[0].QuotaBytes = 64 << 10
	cluster.start(0)
	run(t, c, Get("/a/1"))
	before := settledIndex(t, c)
	checkReads(t, c, one)
	must(t, c.renew(within(t, patience), id))
	watch(t.Context(), c, "/a/").await(t, "", 1)
	if after := raftIndex(t, c); after != before {
		t.Errorf("reads added %d entries to etcd's log", after-before)
	}
	late := c.NewSession(time.Hour, nil)
	eventually(t, "the session names the trouble", func() bool { return errors.Is(late.Err(), ErrNoSpace) })

	cluster.kill(0)
	cluster.configs[0].QuotaBytes = 0
	cluster.start(0)
	_, err := call(within(t, patience), c, writeCall, func(ctx context.Context, l *link) (*pb.AlarmResponse, error) {
		maintenance := pb.NewMaintenanceClient(l.conn)
		status, err := maintenance.Status(ctx, &pb.StatusRequest{})
		if err != nil {
			return nil, err
		}
		return maintenance.Alarm(ctx, &pb.AlarmRequest{Action: pb.AlarmRequest_DEACTIVATE, Alarm: pb.AlarmType_NOSPACE, MemberID: status.Header.MemberId})
	})
	must(t, err)
	awaitLease(t, late, 0)
}

func testManyWatches(t *testing.T, start starter) {
	c := newCluster(t, start, 3).client()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	all := make([]*hints, 1000)
	for i := range all {
		all[i] = watch(ctx, c, fmt.Sprintf("/s%d/", i))
	}
	for _, h := range all {
		h.await(t, "", 3)
	}
	_, err := c.Txn(within(t, patience), Txn{If: []Cmp{Absent("/s7/a")}, Then: []Op{Put("/s7/a", nil), Put("/s7/b", nil), Put("/s999/a", nil)}})
	must(t, err)
	all[7].await(t, "/s7/b", 1)
	all[999].await(t, "/s999/a", 1)
	later := watch(t.Context(), c, "/s7/")
	later.await(t, "", 3) // by now every member has had its say
	if all[7].count("/s7/a") != 1 || all[7].count("/s999/a") != 0 {
		t.Errorf("want each own key once, got %v", all[7].seen)
	}

	cancel()
	create(t, c, "/s7/c")
	later.await(t, "/s7/c", 1)
	if all[7].count("/s7/c") != 0 {
		t.Error("a cancelled watch was called")
	}
	eventually(t, "cancelled watches are forgotten", func() bool { return len(c.watches.snapshot()) == 1 })
}
