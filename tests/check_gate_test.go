package tests

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

func TestGateWithoutAnAddressNeedsOneCapability(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	n := g.Node("a")
	n.Set(harness.Settings{"fence.ports": 5432, "vip.addresses": nil, "failover_timeout": "1s", "lease_ttl": "5s"})
	self, err := os.Executable()
	g.Must(err)
	without := func(capability int, command string) harness.Result {
		cmd := n.Command(command, "-c", n.ConfigFile)
		cmd.Path, cmd.Args = self, append([]string{self}, cmd.Args...)
		cmd.Env = append(cmd.Env, dropCapabilityEnv+"="+strconv.Itoa(capability))
		return g.Exec(n.Host, cmd)
	}
	if r := without(unix.CAP_NET_RAW, "check"); r.Code != 0 {
		t.Errorf("want no need of CAP_NET_RAW; got %s", r)
	}
	for _, command := range []string{"check", "run"} {
		if r := without(unix.CAP_NET_ADMIN, command); r.Code == 0 || !strings.Contains(r.Stdout+r.Stderr, "fence.ports: the gate needs CAP_NET_ADMIN") {
			t.Errorf("want a refusal that names the key and the capability; got %s", r)
		}
	}
}
