//go:build system

package examples

import (
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// mockAWS stands in for the aws command. It knows the two calls of provider.sh, and talks to the lab's router alone.
const mockAWS = `case "$1 $2 $3" in
'ec2 replace-route --route-table-id') exec curl -qsS --fail-with-body -d "cidr=$6" -d "target=$8" http://%[1]s/ ;;
'ec2 describe-route-tables --route-table-ids') exec curl -qsS --fail-with-body http://%[1]s/ ;;
esac
echo "unexpected call: aws $*" >&2; exit 2`

// provider is the API of a router. Like a cloud's, it accepts a change before making it: at the second look.
type provider struct {
	router  *lab.Host
	targets map[string]*lab.Host
	down    atomic.Bool

	pending atomic.Pointer[change]
	current atomic.Pointer[string]
}

type change struct {
	to     *net.IPNet
	target string
}

func (p *provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if p.down.Load() {
		http.Error(w, "RequestLimitExceeded", http.StatusServiceUnavailable)
		return
	}
	if r.Method == http.MethodPost {
		_, to, err := net.ParseCIDR(r.FormValue("cidr"))
		if err != nil || p.targets[r.FormValue("target")] == nil {
			http.Error(w, "InvalidParameterValue", http.StatusBadRequest)
			return
		}
		p.pending.Store(&change{to, r.FormValue("target")})
		return
	}
	shown := p.current.Load()
	if c := p.pending.Swap(nil); c != nil {
		if err := p.router.NS.Netlink().RouteReplace(&netlink.Route{Dst: c.to, Gw: p.targets[c.target].IP4.AsSlice()}); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		p.current.Store(&c.target)
	}
	if shown != nil {
		fmt.Fprintln(w, *shown)
	}
}

func serve(t *testing.T, h *lab.Host, address string, handler http.Handler) {
	t.Helper()
	listener, err := h.Listen(address)
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: handler, ReadHeaderTimeout: time.Minute}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
}

func TestSystemCloudMovesRoute(t *testing.T) {
	t.Parallel()
	need(t, "curl", "curl")
	need(t, "ip", "iproute2")
	address := netip.MustParseAddr("203.0.113.100")
	g := deploy(t, "cloud", "app", harness.Options{Nodes: 2, HooksOnly: true})
	a, b, router := g.Node("a"), g.Node("b"), g.AddHost("router")
	run := func(h *lab.Host, script string) string {
		t.Helper()
		result := g.Exec(h, exec.Command("sh", "-ec", script))
		if result.Code != 0 {
			t.Fatal(result)
		}
		return result.Stdout
	}
	// A redirect would let the client bypass the router.
	run(router, "cd /proc/sys/net/ipv4; echo 1 >ip_forward; echo 0 >conf/all/send_redirects; echo 0 >conf/eth0/send_redirects")
	run(g.Operator, fmt.Sprintf("ip route add %s via %s", address, router.IP4))
	api := &provider{router: router, targets: map[string]*lab.Host{"eni-0aaaaaaaaaaaaaaaa": a.Host, "eni-0bbbbbbbbbbbbbbbb": b.Host}}
	endpoint := netip.AddrPortFrom(router.IP4, 80).String()
	serve(t, router, endpoint, api)
	for _, n := range g.Nodes {
		n.Script("aws", fmt.Sprintf(mockAWS, endpoint))
		n.Env = append(n.Env, "PATH="+n.Dir+":"+filepath.Dir(harness.Binary(t))+":"+os.Getenv("PATH"))
		serve(t, n.Host, ":8080", http.NotFoundHandler())
	}
	holds := func(n *harness.Node) bool { return strings.Contains(run(n.Host, "ip address show"), address.String()) }
	client := g.StartClient(address)
	startWithActive(g, a)
	g.WaitAnswer(client, a)

	g.MustRun("switchover", "--to", "b")
	if route := run(router, "ip route show "+address.String()); !slices.Contains(strings.Fields(route), b.Host.IP4.String()) || holds(a) {
		t.Fatalf("after the switchover the route is %q, and a has the address: %t", route, holds(a))
	}
	g.WaitAnswer(client, b)
	waitWitnesses(g, b)

	api.down.Store(true)
	b.Cut()
	g.Wait("b to drop the address with no provider", func() bool { return !holds(b) })
	g.WaitLog(a, "the provider did not point")
	if s := g.Status(); s.Active != "" {
		t.Fatalf("a node serves with no route: %s", s)
	}
	api.down.Store(false)
	g.WaitActive(a)
	g.WaitAnswer(client, a)
}
