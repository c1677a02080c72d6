package lease

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/lease/embedded"
)

// lookalikes returns etcds that were never joined, and have the same ids and member lists, but for
// the client URL. They listen on one port of different addresses.
func lookalikes(t *testing.T, start starter, n int) (clusters []*cluster, urls []string) {
	peer := "http://" + loopback() + ":23800"
	for range n {
		// The ids come from the first peer URL, and are kept with the data.
		var later string
		c := newCluster(t, start, 1, func(cfg *embedded.Config) { later, cfg.PeerURL, cfg.NoSync = cfg.PeerURL, peer, false })
		awaitUsable(t, newClient(t, Config{Endpoints: c.urls()}))
		c.kill(0)
		c.configs[0].PeerURL, c.configs[0].Members["m0"] = later, later
		c.start(0)
		clusters, urls = append(clusters, c), append(urls, c.urls()...)
	}
	return clusters, urls
}

func awaitError(t *testing.T, c *Client, kind error, words ...string) {
	t.Helper()
	var err error
	eventually(t, fmt.Sprint("a write fails with: ", kind), func() bool {
		if _, err = c.Txn(within(t, time.Second), Txn{Then: []Op{Put("/lock", nil)}}); err == nil {
			t.Fatal("a write went through")
		}
		return errors.Is(err, kind)
	})
	wantError(t, err, kind, words...)
}

func awaitTrusted(t *testing.T, c *Client, want ...bool) {
	t.Helper()
	eventually(t, fmt.Sprint("the endpoints in use are ", want), func() bool {
		return slices.EqualFunc(c.endpoints, want, func(e *endpoint, want bool) bool { return e.responsive() == want })
	})
}

func testNeverJoined(t *testing.T, start starter) {
	clusters, urls := lookalikes(t, start, 3)
	all := newClient(t, Config{Endpoints: urls})
	awaitUsable(t, all)
	if s := (admin{all}).Probe(t.Context()); s[0].ClusterID != s[1].ClusterID {
		t.Fatalf("the cluster ids differ: %+v", s)
	}
	awaitError(t, all, ErrMixedClusters, "never joined")
	wantError(t, (admin{all}).Audit(t.Context()), ErrMixedClusters)

	// One name for all three.
	var addresses []netip.Addr
	for _, url := range urls {
		addresses = append(addresses, netip.MustParseAddrPort(strings.TrimPrefix(url, "http://")).Addr())
	}
	l, err := all.endpoints[0].dialAt(within(t, patience), addresses)
	must(t, err)
	defer l.fail(errHungUp)
	eventually(t, "the name is found to lead to several etcds", func() bool {
		err := l.checkName(within(t, patience), 1)
		if err == nil {
			t.Fatal("the name was accepted")
		}
		return errors.Is(err, ErrMixedClusters)
	})

	clusters[1].kill(0)
	clusters[2].kill(0)
	alone := newClient(t, Config{Endpoints: urls})
	awaitError(t, alone, errMinority, "1 member(s) for 3 endpoints")
	wantError(t, l.checkName(within(t, patience), 1), errMinority)
	clusters[1].start(0)
	awaitError(t, alone, ErrMixedClusters)
}

// A member is wiped under a running client, and comes back as an etcd of its own.
func testStrayEndpoint(t *testing.T, start starter) {
	cluster := newCluster(t, start, 3)
	c := cluster.client()
	h := watch(t.Context(), c, "/k/")
	awaitTrusted(t, c, true, true, true)
	create(t, c, "/k/1")

	cluster.kill(0)
	stray := &cluster.configs[0]
	must(t, os.RemoveAll(stray.DataDir))
	stray.PeerURL = "http://" + loopback() + ":23800"
	stray.Members = map[string]string{stray.Name: stray.PeerURL}
	cluster.start(0)
	direct := newClient(t, Config{Endpoints: []string{stray.ClientURL}})
	for i := range 5 {
		create(t, direct, fmt.Sprint("/k/stray", i))
	}
	eventually(t, "the stray is named", func() bool { return slices.Equal((admin{c}).Strays(), []string{stray.ClientURL}) })
	if got := keys(run(t, c, GetPrefix("/k/"))); got != "/k/1" || h.count("/k/stray4") != 0 {
		t.Errorf("read %q, and watched %v", got, h.seen)
	}
	before := settledIndex(t, c)
	time.Sleep(reexamineEvery)
	if after := raftIndex(t, c); after != before {
		t.Errorf("an idle client added %d entries to etcd's log", after-before)
	}

	cluster.kill(1)
	cluster.kill(2)
	awaitError(t, c, ErrUnreachable)
	awaitError(t, newClient(t, Config{Endpoints: cluster.urls()}), errMinority)
}

// Either cluster could pass for the whole, so another node may be using the other.
func testTwoClusters(t *testing.T, start starter) {
	one, other := newCluster(t, start, 2), newCluster(t, start, 2)
	c := newClient(t, Config{Endpoints: []string{one.urls()[0], other.urls()[0]}})
	watch(t.Context(), c, "/k/")
	eventually(t, "both are left out", func() bool { return len((admin{c}).Strays()) == 2 })
	awaitError(t, c, ErrMixedClusters)
}

func testAliases(t *testing.T, start starter) {
	url := newCluster(t, start, 1).urls()[0]
	c := newClient(t, Config{Endpoints: []string{url, newProxy(t, url).address, net.JoinHostPort(loopback(), "23790")}})
	create(t, c, "/k/1")
	awaitTrusted(t, c, true, true, false)
	must(t, (admin{c}).Audit(t.Context()))
}

func testMemberDownAtStart(t *testing.T, start starter) {
	cluster := newCluster(t, start, 3)
	direct := newClient(t, Config{Endpoints: cluster.urls()[:1]})
	awaitUsable(t, cluster.client())
	cluster.kill(2)
	create(t, direct, "/k/1")

	// One member in reach is enough, and then nothing is written.
	proxies, addresses := cluster.proxies()
	proxies[1].blackHole()
	before := settledIndex(t, direct)
	c := newClient(t, Config{Endpoints: addresses})
	run(t, c, Get("/k/1"))
	if after := raftIndex(t, direct); after != before {
		t.Errorf("a read added %d entries to etcd's log", after-before)
	}

	// The one in use falls silent before the other can be compared with it.
	proxies[0].blackHole()
	proxies[1].heal()
	run(t, c, Get("/k/1"))
	proxies[0].heal()
	cluster.start(2)
	watch(t.Context(), c, "/k/")
	awaitTrusted(t, c, true, true, true)
}
