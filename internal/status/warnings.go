package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"baton/internal/record"
)

// warnings lists what is wrong, or weaker than it could be, though it blocks nothing now.
func warnings(s *record.Snapshot) []string {
	list := []string{}
	for _, find := range []func(*record.Snapshot) []string{leaseRule, suspects, timingOnly, rewritten, heldBack, disagreements} {
		list = append(list, find(s)...)
	}
	return list
}

// leaseRule says when failover is slow because standbys are not witnesses.
func leaseRule(s *record.Snapshot) []string {
	if s.Active() == "" || s.Term.Frozen {
		return nil
	}
	holder := s.Member(s.Active())
	var deaf []string
	off := holder != nil && !holder.Heartbeat.IsValid()
	for i := range s.Members {
		switch m := &s.Members[i]; {
		case m == holder || isWitness(s, m):
		case !m.Heartbeat.IsValid():
			off = true
		default:
			deaf = append(deaf, fmt.Sprintf("%s (UDP %v)", m.Node, m.Heartbeat))
		}
	}
	rule := fmt.Sprintf("There is no witness, so the lease rule applies: a failover takes about %v, and an etcd outage stops the service.", 2*s.Term.Timings.LeaseTTL)
	firewall := "Heartbeats are not getting through between " + s.Active() + " and " + strings.Join(deaf, ", ") +
		". That is normal just after a takeover or a start. If it lasts, let UDP pass both ways; heartbeat.listen fixes the port."
	switch {
	case len(s.Term.Witnesses) > 0 && len(deaf) > 0:
		return []string{firewall}
	case len(s.Term.Witnesses) > 0:
		return nil
	case off:
		return []string{rule + " Heartbeats are off: see heartbeat.listen."}
	case len(deaf) > 0:
		return []string{rule + " " + firewall}
	}
	return []string{rule + " Start baton on another node."}
}

func suspects(s *record.Snapshot) []string {
	if s.Active() == "" {
		return nil
	}
	var list []string
	for _, u := range s.Term.Unproven {
		if u.Node != s.Active() {
			list = append(list, fmt.Sprintf("%s failed to demote after its term %d, and its service may still be active. Stop it there. %s", u.Node, u.Term, Vouch(u.Node)))
		}
	}
	for _, u := range s.Term.Presumed {
		list = append(list, fmt.Sprintf("%s is presumed stopped because its fence.wait passed, which is timing and not proof. It demotes when it comes back. %s", u.Node, Vouch(u.Node)))
	}
	return list
}

func timingOnly(s *record.Snapshot) []string {
	if !s.Term.IsHeld() || s.Term.Frozen || s.Term.Fencing.Watchdog > 0 || s.Term.Fencing.Wait == 0 {
		return nil
	}
	for i := range s.Members {
		if m := &s.Members[i]; m.Node != s.Term.Holder.Node && !m.WitnessOnly && !m.CanFence {
			return []string{fmt.Sprintf("Fencing is by timing, not proof: after a crash, a successor only waits %v (fence.wait). Set hooks.trigger_fence or fence.watchdog.", s.Term.Fencing.Wait)}
		}
	}
	return nil
}

func rewritten(s *record.Snapshot) []string {
	if s.Term == nil || !s.Term.Story.Rewritten {
		return nil
	}
	return []string{fmt.Sprintf("etcd was wiped or restored from a backup, and %s wrote its term again at %s. Find out why; this note goes with the next term.",
		s.Term.Holder.Node, s.Term.Story.BeganAt.Local().Format("2006-01-02 15:04:05"))}
}

// shared are the things that all members should have alike.
var shared = []struct {
	what, advice string
	// ofWitness: it matters on a witness_only node too.
	ofWitness bool
	value     func(*record.Member) string
}{
	{"addresses", "A failover would change the service's address: make vip.addresses the same, and restart baton.", false, func(m *record.Member) string {
		addresses := m.Addresses.List()
		slices.Sort(addresses)
		return cmp.Or(strings.Join(addresses, " "), "none")
	}},
	{"timings", "Each term runs on its holder's: make them the same, and send SIGHUP.", false, func(m *record.Member) string {
		grace := m.Timings.Grace.String()
		if m.Timings.Grace == record.Unlimited {
			grace = "unlimited"
		}
		return fmt.Sprintf("failover_timeout %v, lease_ttl %v, outage_grace %s", m.Timings.FailoverTimeout, m.Timings.LeaseTTL, grace)
	}},
	{"version", "Finish the upgrade.", true, func(m *record.Member) string { return m.Version }},
}

func disagreements(s *record.Snapshot) []string {
	var list []string
	for _, thing := range shared {
		var values []string
		nodes := map[string][]string{}
		for i := range s.Members {
			m := &s.Members[i]
			if m.Instance == 0 || m.WitnessOnly && !thing.ofWitness { // an unreadable member has no instance
				continue
			}
			value := thing.value(m)
			if nodes[value] == nil {
				values = append(values, value)
			}
			nodes[value] = append(nodes[value], m.Node)
		}
		if len(values) < 2 {
			continue
		}
		for i, value := range values {
			values[i] = strings.Join(nodes[value], ", ") + ": " + value
		}
		list = append(list, fmt.Sprintf("Members disagree on %s (%s). %s", thing.what, strings.Join(values, "; "), thing.advice))
	}
	return list
}
