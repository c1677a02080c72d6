package config

import (
	"slices"
	"strings"
	"time"

	"baton/internal/hookcheck"
)

// With etcd's default timings:
const (
	// etcdMinLease is the shortest lease that it grants.
	etcdMinLease = 2 * time.Second
	// electionProofLease outlasts an election of 2 s, the poll before it and the retry after it.
	electionProofLease = 4 * time.Second
)

// Warnings lists what is allowed but probably not meant, or weaker than it looks.
func (c Config) Warnings() []string {
	warnings := slices.Clone(c.Notices)
	warn := func(when bool, key, format string, args ...any) {
		if when {
			warnings = append(warnings, c.Problem(key, format, args...).String())
		}
	}
	warn(c.Etcd.Username != "" && len(c.Etcd.Endpoints) > 0 && strings.HasPrefix(c.Etcd.Endpoints[0], "http:"), "etcd.username",
		"the password travels unencrypted; use https endpoints")
	warn(c.Etcd.Embedded.Insecure && len(c.Etcd.Embedded.Members) > 0, "etcd.embedded.insecure",
		"whoever reaches etcd's ports can take over the service; firewall them, or use `baton certs`")
	warn(len(c.Etcd.Embedded.Members) == 0 && c.Etcd.Embedded.DataDir != "", "etcd.embedded.data_dir", "has no effect without etcd.embedded.members")
	warn(c.Heartbeat.Off && c.Heartbeat.Advertise != "", "heartbeat.advertise", "has no effect while heartbeat.listen is off")
	warn(c.HTTP.Listen == "" && c.HTTP.TokenFile != "", "http.token_file", "has no effect without http.listen")
	warn(c.HTTP.Listen == "" && c.HTTP.TLS.IsSet(), "http.tls.cert", "has no effect without http.listen")
	if c.WitnessOnly {
		return warnings
	}
	for _, p := range c.CommandWarnings() {
		warnings = append(warnings, p.String())
	}
	warnings = append(warnings, c.agentWarnings()...)
	h, watchdog := c.Hooks, c.Fence.Watchdog
	demote, demotion := h.BecomeStandbyFromActive, "become_standby_from_active"
	if len(c.Stack) > 0 {
		demotion = "stopping the stack"
	}
	warnings = append(warnings, c.StackWarnings()...)
	warn(c.NodeDefaulted && c.hasProof(), "node",
		"is not set, so it follows the host name; if that changes, this host takes its former name for another node that must be fenced; add `node: %s`", c.Node)
	timingOnly := (h.BecomeActive.IsSet() || c.DemotionTime() > 0 || c.Fence.Wait > 0) && !c.hasProof() && !c.GateSuffices()
	warn(timingOnly && !c.Stack.UsesStorage(), "fence.wait", // a disk has a warning of its own
		"a successor waits %s for a silent node to stop its service, which is timing, not proof; set fence.ports, fence.agents, hooks.trigger_fence or fence.watchdog.device", c.Fence.Wait)
	warn(timingOnly && c.Fence.Wait < c.DemotionTime(), "fence.wait",
		"%s is shorter than the %s that %s may take, so two services could overlap; raise it", c.Fence.Wait, c.DemotionTime(), demotion)
	warn(slices.Contains(c.Fence.Ports, Port{Number: dhcpPort, Protocol: UDP}), "fence.ports",
		"most DHCP servers use packet sockets, which bypass the gate; fence with fence.agents or a watchdog instead")
	warn(h.BecomeActive.IsSet() && !demote.IsSet() && len(c.Stack) == 0, "hooks.become_active",
		"nothing undoes it when this node retires; add hooks.become_standby_from_active")
	warn(watchdog.Device != "" && watchdog.Timeout <= c.DemotionTime(), "fence.watchdog.timeout",
		"%s is no longer than the %s that %s may take, so a slow demotion resets the host", watchdog.Timeout, c.DemotionTime(), demotion)
	warn(c.LeaseTTL < etcdMinLease, "lease_ttl",
		"etcd grants no lease under %s, so a failover without witnesses takes at least that long", etcdMinLease)
	warn(c.LeaseTTL < electionProofLease, "lease_ttl",
		"%s may not outlast an election in etcd, so losing etcd's leader can retire a healthy active; use %s or more, and shorten failover_timeout for speed", c.LeaseTTL, electionProofLease)
	warn(c.Health.Deadman < 2*c.Health.Interval, "health.deadman",
		"%s is under twice health.interval (%s), so one failed check makes the node unfit", c.Health.Deadman, c.Health.Interval)
	warn(c.Takeover == TakeoverInSync && !h.BecomeClustered.IsSet() && !c.PostgreSQL.IsSet(), "takeover",
		"without hooks.become_clustered every fit standby counts as in sync; add a hook that succeeds once it has caught up")
	warn(c.VIP.Interface != "" && len(c.VIP.Addresses) == 0, "vip.interface", "has no effect without vip.addresses")
	return warnings
}

// hasProof reports whether a silent node can be proven stopped.
func (c Config) hasProof() bool {
	return c.Hooks.TriggerFence.IsSet() || len(c.Fence.Agents) > 0 || c.Fence.Watchdog.Device != ""
}

// CommandWarnings are those of Warnings about commands that will not do what they seem to.
// They quote no command. Scripts are read for them, which takes a while if a disk hangs.
func (c Config) CommandWarnings() (found []Problem) {
	if c.WitnessOnly {
		return nil
	}
	for _, named := range c.Commands() {
		causes := hookcheck.Pitfalls(*named.Command, c.Dir)
		tls := c.Etcd.TLS
		causes = append(causes, hookcheck.OutOfReach(*named.Command, c.Dir, c.File, tls.CA, tls.Cert, tls.Key, c.Etcd.PasswordFile)...)
		if strings.ContainsAny(named.Command.Shell, "\u00a0\u202f“”‘’") {
			causes = append(causes, "has a no-break space or a curly quote, which the shell takes for a letter; if it was pasted, type it again")
		}
		if !slices.Contains(mayStartDaemons, named.Key) && hookcheck.EndsInBackground(*named.Command) {
			causes = append(causes, "ends in `&`, so it succeeds at once, whatever becomes of the command; remove the `&`")
		}
		for _, cause := range causes {
			found = append(found, c.Problem(named.Key, "%s", cause))
		}
	}
	return found
}

// mayStartDaemons are the hooks whose success proves nothing to another node.
var mayStartDaemons = []string{"hooks.become_active", "hooks.restart", "hooks.self_fence", "hooks.notify"}
