//go:build long || system

package tests

import (
	"slices"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

func eachWiring(t *testing.T, timings harness.Settings, test func(t *testing.T, g *harness.Group, a, b *harness.Node)) {
	t.Parallel()
	for name, management := range map[string]bool{"one link": false, "etcd and heartbeats on another link": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Management: management, Addresses: dualStack(), Settings: timings})
			test(t, g, a, b)
		})
	}
}

func TestCarrierLostBrieflyMovesNothing(t *testing.T) {
	eachWiring(t, harness.Settings{"failover_timeout": "10s", "lease_ttl": "10s"}, func(t *testing.T, g *harness.Group, a, _ *harness.Node) {
		sniffer, client := g.Sniff(), g.StartClient(g.Addresses[0])
		time.Sleep(2 * time.Second) // the takeover's own announcements are now seconds apart
		wantRoleKept(t, g, 0, func() {
			a.Unplug()
			// The kernel may hold back the news of a link for a second.
			time.Sleep(1200 * time.Millisecond)
			since := time.Now()
			a.Heal()
			for _, addr := range g.Addresses {
				g.Wait("a burst of announcements of "+addr.String(), func() bool {
					return hasBurst(slices.DeleteFunc(sniffer.Announcements(), func(seen lab.Announcement) bool {
						return seen.Host != a.Name || seen.Addr != addr || seen.Time.Before(since)
					}))
				})
			}
			g.WaitAnswer(client, a)
		})
	})
}

// hasBurst tells a fresh start of the announcements from their slow repeats. One round may be two packets.
func hasBurst(seen []lab.Announcement) bool {
	for i := 2; i < len(seen); i++ {
		if seen[i].Time.Sub(seen[i-2].Time) < time.Second {
			return true
		}
	}
	return false
}

func TestCarrierLostForLongFailsOver(t *testing.T) {
	eachWiring(t, nil, func(t *testing.T, g *harness.Group, a, b *harness.Node) {
		client := g.StartClient(g.Addresses[0])
		a.Unplug()
		g.WaitActive(b)
		g.WaitAnswer(client, b)
		g.WaitHook(a, harness.BecomeStandby, 1)
		a.Heal()
		g.WaitSteady()
		wantOneMove(t, g, a, b)
	})
}
