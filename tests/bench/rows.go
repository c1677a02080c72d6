package main

import (
	"time"

	"baton/tests/harness"
)

func init() {
	const ms = time.Millisecond
	var (
		baton      = batonWith(nil, 250*ms)
		keepalived = keepalivedAt(time.Second)
		leaseRule  = harness.Settings{"heartbeat.listen": "off"}
		demotes    = harness.Settings{"hooks.become_standby_from_active": "true"}
		gated      = batonGated(nil, 250*ms)
		hooked     = keepalivedWith(time.Second, true)
	)
	for i, f := range []failover{
		{name: "planned-stop", title: "planned stop, defaults", fault: plannedStop, baton: baton, keepalived: keepalived, target: within(15 * ms)},
		{name: "power-off", title: "power-off, defaults", slow: true, fault: powerOff, baton: baton, keepalived: keepalived, target: ratioWithin(0.85)},
		{name: "hook-power-off", title: "power-off, with a demotion hook and no fence", slow: true, fault: powerOff, baton: batonWith(demotes, 250*ms), keepalived: keepalived},
		{name: "partition", title: "partition, defaults", slow: true, fault: partition, baton: baton, keepalived: keepalived, target: ratioWithin(0.85).and(oneHolder)},
		{name: "power-off-100ms", title: "power-off, `failover_timeout: 100ms`, adverts of 100 ms", fault: powerOff, baton: batonAt(100 * ms), keepalived: keepalivedAt(100 * ms), target: within(115 * ms)},
		{name: "power-off-10ms", title: "power-off, `failover_timeout: 100ms`, adverts of 10 ms", fault: powerOff, baton: batonAt(100 * ms), keepalived: keepalivedAt(10 * ms)},
		{name: "supervisor-killed", title: "supervisor process killed", fault: mainKilled, baton: baton, keepalived: keepalived, target: within(100 * ms)},
		{name: "all-killed", title: "all processes killed", slow: true, fault: allKilled, baton: baton, keepalived: keepalived, target: oneHolder},
		{name: "all-frozen", title: "all processes frozen", slow: true, fault: allFrozen, baton: baton, keepalived: keepalived, target: oneHolder},
		{name: "lease-planned-stop", title: "planned stop, heartbeats off", fault: plannedStop, baton: batonWith(leaseRule, 250*ms), keepalived: keepalived},
		// The default lease_ttl is a multiple of the time between renewals.
		{name: "lease-power-off", title: "power-off, heartbeats off", slow: true, fault: powerOff, baton: batonWith(leaseRule, 5*time.Second), keepalived: keepalived},
		{name: "gate-power-off", title: "power-off, a server behind hooks and the gate", slow: true, fault: powerOff, baton: gated, keepalived: hooked, target: ratioWithin(0.85)},
		{name: "gate-partition", title: "partition, a server behind hooks and the gate", slow: true, fault: partition, baton: gated, keepalived: hooked, target: ratioWithin(0.85).and(oneServer)},
		{name: "gate-frozen", title: "all processes frozen but the server, behind hooks and the gate", slow: true, fault: allFrozen, baton: gated, keepalived: hooked, target: oneServer},
	} {
		f.order = 10 * (i + 1)
		register(f.benchCase())
	}
}
