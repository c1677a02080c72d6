package harness

import (
	"net/netip"
	"testing"

	"baton/internal/sim/lab"
)

func TestBatonAcceptsTheFiles(t *testing.T) {
	for name, opts := range map[string]Options{
		"default":  {},
		"bare":     {HooksOnly: true, NoHooks: true, NoHealthCheck: true, DefaultTimings: true},
		"two nets": {Management: true, Addresses: []netip.Addr{lab.Floating4(0), lab.Floating6(0)}},
		"replaced": {Settings: Settings{"health.active": "true", "health.standby": nil, "hooks.become_active.timeout": "1s", "heartbeat.listen": "off"}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			opts.Nodes, opts.Manual = 1, true
			g := New(t, opts)
			if result := g.Node("a").Run("check", "--online"); result.Code != 0 {
				t.Errorf("%s", result)
			}
			g.MustRun("check", "--online")
		})
	}
}
