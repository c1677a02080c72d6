//go:build long || system

package tests

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"baton/internal/sim/lab"
	"baton/tests/harness"
)

// addressMoves is the history of one address, whether or not the group began with it.
func addressMoves(g *harness.Group, addr netip.Addr) []string {
	history, err := g.Lab.Addresses.History()
	g.Must(err)
	return history.Of(addr).Moves()
}

func waitAddressMoves(g *harness.Group, addr netip.Addr, want ...string) {
	g.Wait(addr.String()+" to have moved "+strings.Join(want, " "), func() bool { return slices.Equal(addressMoves(g, addr), want) })
}

func TestChangedAddressesLeaveNoneBehind(t *testing.T) {
	t.Parallel()
	old := lab.Floating4(0)
	for name, addresses := range map[string][]netip.Addr{"replaced": {lab.Floating4(1)}, "all removed": {}} {
		t.Run(name, func(t *testing.T) {
			eachWayToChange(t, func(t *testing.T, change wayToChange) {
				g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Settings: harness.RoomyTimings()})
				changes := harness.Settings{"vip": nil}
				if len(addresses) > 0 {
					changes = harness.Settings{"vip.addresses": addresses}
				}
				change(g, a, changes)
				waitAddressMoves(g, old, "+a", "-a")
				for _, addr := range addresses {
					waitAddressMoves(g, addr, "+a")
				}
				wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active")

				// b still has the old address in its file, and a's release cannot vouch for that.
				stranger := g.AddHost("stranger")
				g.Must(stranger.AddAddress(old))
				g.MustRun("switchover", "--to", "b", "--timeout", "0")
				g.WaitStatus("b to name the host that answers", func(s harness.Status) bool {
					return strings.Contains(s.Blocked, stranger.Link().Attrs().HardwareAddr.String())
				})
				g.Must(stranger.DeleteAddress(old))
				g.WaitActive(b)
				waitAddressMoves(g, old, "+a", "-a", "+stranger", "-stranger", "+b")
				for _, addr := range addresses {
					waitAddressMoves(g, addr, "+a", "-a")
				}
			})
		})
	}
}

func TestChangedAddressesAreRaisedAndAnnouncedWithNoMove(t *testing.T) {
	t.Parallel()
	for name, fromNone := range map[string]bool{"to one": false, "to none": true} {
		t.Run("added "+name, func(t *testing.T) {
			eachWayToChange(t, func(t *testing.T, change wayToChange) {
				g, a, b := groupLedByA(t, harness.Options{Nodes: 2, HooksOnly: fromNone, Settings: harness.RoomyTimings()})
				sniffer := g.Sniff()
				g.Addresses = append(g.Addresses, lab.Floating4(1), lab.Floating6(1))
				changes := harness.Settings{"vip.addresses": g.Addresses}
				changeByReload(g, b, changes)
				change(g, a, changes)
				g.WaitHolder(a)
				waitAnnounced(g, sniffer, a, time.Time{})
				g.WaitAnswer(g.StartClient(lab.Floating4(1)), a)
				g.WaitSteady()
				wantHookOrder(t, roleChanges(g.Hooks()), "a:become_active")

				// The guard must know of them too. It takes the addresses off before it demotes.
				a.Kill(harness.Supervisor)
				demotion := g.WaitHookBegin(a, harness.BecomeStandby, 1)
				for _, addr := range g.Addresses {
					if !slices.Contains(addressMoves(g, addr), "-a") {
						t.Errorf("a still has %s while it demotes", addr)
					}
					wantPhrases(t, demotion.Env["BATON_VIPS"], addr.String())
				}
				g.WaitActive(b)
				wantOneMove(t, g, a, b)
			})
		})
	}
}

func TestChangedAddressesSpareThoseThatStay(t *testing.T) {
	eachWayToChange(t, func(t *testing.T, change wayToChange) {
		kept, removed := lab.Floating4(0), []netip.Addr{lab.Floating4(1), lab.Floating6(1)}
		g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Addresses: append(removed, kept), Settings: harness.RoomyTimings()})
		g.Addresses = []netip.Addr{kept}
		wantUnnoticed(t, g, 0, func() {
			changes := harness.Settings{"vip.addresses": kept}
			changeByReload(g, b, changes)
			change(g, a, changes)
			for _, addr := range removed {
				waitAddressMoves(g, addr, "+a", "-a")
			}
		})

		// They are no longer baton's, so it leaves them to whoever has them next.
		g.Must(a.Host.AddAddress(removed[0]), b.Host.AddAddress(removed[1]))
		g.MustRun("switchover", "--to", "b")
		wantOneMove(t, g, a, b)
		waitAddressMoves(g, removed[0], "+a", "-a", "+a")
		waitAddressMoves(g, removed[1], "+a", "-a", "+b")
	})
}

func TestChangedAddressesWaitWhileAnotherMachineAnswers(t *testing.T) {
	t.Parallel()
	for name, fromNone := range map[string]bool{"to one": false, "to none": true} {
		t.Run("added "+name, func(t *testing.T) {
			eachWayToChange(t, func(t *testing.T, change wayToChange) {
				g, a, _ := groupLedByA(t, harness.Options{Nodes: 2, HooksOnly: fromNone, Settings: harness.RoomyTimings()})
				stranger, taken := g.AddHost("stranger"), lab.Floating4(1)
				g.Must(stranger.AddAddress(taken))
				g.Undisturbed(time.Second, func() {
					change(g, a, harness.Settings{"vip.addresses": append(g.Addresses, taken)})
					g.WaitLog(a, stranger.Link().Attrs().HardwareAddr.String())
				})
				g.Undisturbed(0, func() {
					g.Must(stranger.DeleteAddress(taken))
					waitAddressMoves(g, taken, "+stranger", "-stranger", "+a")
				})
				g.WaitActive(a)
			})
		})
	}
}

func TestChangedAddressesAndRunDirLeaveNoneBehind(t *testing.T) {
	t.Parallel()
	kept, removed := lab.Floating4(0), lab.Floating4(1)
	g, a, b := groupLedByA(t, harness.Options{Nodes: 2, Addresses: []netip.Addr{kept, removed}})
	g.Addresses = []netip.Addr{kept}
	g.Undisturbed(0, func() {
		changeByReload(g, b, harness.Settings{"vip.addresses": kept})
		changeByPausedRestart(g, a, harness.Settings{"vip.addresses": kept, "run_dir": a.Path("other-run")})
		waitAddressMoves(g, removed, "+a", "-a")
	})
}
