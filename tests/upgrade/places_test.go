//go:build system

package upgrade

import (
	"testing"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// The old release reads none of these settings, and needs to know of none in its peer.
func TestSystemMixedGroupWithALabelAndAnAdvertisedAddress(t *testing.T) {
	bothWays(t, func(t *testing.T, r releases) {
		current := "b"
		if r.from == "" {
			current = "a"
		}
		g := harness.New(t, harness.Options{Nodes: 2, Manual: true})
		a, b := g.Node("a"), g.Node("b")
		a.Binary, b.Binary = r.from, r.to
		g.Node(current).Set(harness.Settings{
			"vip.addresses":       []map[string]string{{"address": lab.Floating4(0).String(), "interface": lab.ServiceLink, "label": "eth0:web"}},
			"heartbeat.advertise": g.Node(current).Host.IP6.String(), "hooks.notify": "exit 1",
		})
		g.StartWithActive(a) // which waits for b to be a witness
		a.Freeze()           // its kernel keeps the address, and the observer sees that b waits for that
		g.WaitActive(b)
	})
}
