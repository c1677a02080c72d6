package core

import (
	"testing"
	"time"

	"baton/internal/record"
)

func TestAnAddedAddressGoesOnOnlyOnceItIsFree(t *testing.T) {
	r := activeRig(t, nil)
	r.probeAnswer = Probed{Why: "b answers"}
	r.reload(func(c *Config) { c.Addresses += " " + addressY })
	r.run(time.Minute)
	r.want(r.serves() && r.inForce == addressX && r.probe.Addresses == addressY && r.etcd.Member("a").Trouble != "", "it serves on, asks for the new one, and says why it waits")
	r.probeAnswer = Probed{Quiet: true}
	r.run(time.Second)
	r.want(r.inForce == r.cfg.Addresses && len(r.hooks) == 0 && r.etcd.Member("a").Trouble == "", "both, with no hook")
}

func TestAnAddressPinnedByAPredecessorComesOffWhenItIsNoLongerWanted(t *testing.T) {
	r := newRig(t, frozenByPredecessor())
	r.cfg.Addresses, r.cfg.Inherited = addressY, Inherited{Active: true, Frozen: 7, Pinned: addressX}
	r.run(time.Second)
	r.want(r.inForce == addressY && r.serves() && len(r.hooks) == 0, "the new one alone, with no hook")
}

func TestAReleaseTellsOlderMembersToProbeUnlessItNamesAllTheirAddresses(t *testing.T) {
	r := activeRig(t, func(c *Config) { c.Addresses = addressY }, "b")
	r.post(0, Stop{})
	r.run(time.Second)
	r.want(r.etcd.Term.State == record.Released && r.etcd.Term.Freed == addressY && !r.etcd.Term.AddressFree, "only its own address is vouched for")
}

func TestAStandbyTakesOffAnAddressThatItGains(t *testing.T) {
	r := newRig(t, heldBy("b"), peer("b"))
	r.run(time.Second)
	r.orders = nil
	r.reload(func(c *Config) { c.Addresses = addressX + " " + addressY })
	r.run(time.Second)
	r.want(count[DropAddress](r) == 1, "it has the kernel confirm that the new set is off")
}
