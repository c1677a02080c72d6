package status

import (
	"cmp"
	"slices"
	"strings"

	"baton/internal/record"
)

// sharedSetting is one that bears on safety, so all members should have it alike.
type sharedSetting struct {
	key, advice string
	// value is "" for a member whose release does not record it.
	value func(*record.Member) string
}

const (
	sameAndReload = "Make it the same everywhere, and send SIGHUP."
	holdersTiming = "Each term runs on its holder's. " + sameAndReload
	holdersFence  = "How a failed node is proven stopped depends on where the role is. "
)

// A hook's text may rightly differ between hosts, so only its presence is compared.
var sharedSettings = []sharedSetting{
	{"takeover", "A node that lacks in_sync may be promoted without every acknowledged write. " + sameAndReload,
		func(m *record.Member) string { return string(m.Takeover) }},
	{"vip.addresses", "A failover would change the service's address. " + sameAndReload, func(m *record.Member) string {
		return cmp.Or(strings.Join(slices.Sorted(slices.Values(m.Addresses.List())), " "), "none")
	}},
	{"failover_timeout", holdersTiming, func(m *record.Member) string { return m.Timings.FailoverTimeout.String() }},
	{"lease_ttl", holdersTiming, func(m *record.Member) string { return m.Timings.LeaseTTL.String() }},
	{"outage_grace", holdersTiming, func(m *record.Member) string {
		return either(m.Timings.Grace == record.Unlimited, "unlimited", m.Timings.Grace.String())
	}},
	{"fence.wait", "Unless it is set, it follows the timeout of become_standby_from_active. " + holdersTiming,
		func(m *record.Member) string { return m.Fencing.Wait.String() }},
	{"fence.watchdog", holdersFence + "Give each node a watchdog with the same timeout, and restart baton.", func(m *record.Member) string {
		if m.Fencing.Watchdog == 0 {
			return "not set"
		}
		return "timeout " + (m.Fencing.Watchdog / 2).String() // the record has the wait, which is twice that
	}},
	{"fence.ports", holdersFence + "Set it everywhere, and restart baton. An older release lacks it, and waits out fence.wait.", func(m *record.Member) string { return setOrNot(m.Fencing.Gate) }},
	{"hooks.trigger_fence", holdersFence + "It also counts as set on a node with fence.agents. Set either everywhere, and send SIGHUP.", func(m *record.Member) string { return setOrNot(m.CanFence) }},
	{"hooks.become_clustered", "While a node without it is active, standbys count as in sync though nothing has made them so. Set it everywhere, and send SIGHUP.",
		func(m *record.Member) string {
			if m.ClusterHook == "" {
				return ""
			}
			return setOrNot(m.ClusterHook != record.NoHook)
		}},
}

var sharedVersion = sharedSetting{"version", "Finish the upgrade.", func(m *record.Member) string { return m.Version }}

func setOrNot(set bool) string { return either(set, "set", "not set") }

// values groups the members by what they have.
func (setting sharedSetting) values(s *record.Snapshot, withWitnesses bool) (found tally) {
	for i := range s.Members {
		m := &s.Members[i]
		readable := m.Instance != 0
		if value := setting.value(m); readable && value != "" && (withWitnesses || !m.WitnessOnly) {
			found.add(value, m.Node)
		}
	}
	return found
}

// differing returns the keys in which the nodes that can serve differ.
func differing(s *record.Snapshot) []string {
	keys := []string{}
	for _, setting := range sharedSettings {
		if len(setting.values(s, false).texts) > 1 {
			keys = append(keys, setting.key)
		}
	}
	return keys
}

func disagreements(s *record.Snapshot) []string {
	var list phrases
	compare := func(setting sharedSetting, withWitnesses bool) {
		found := setting.values(s, withWitnesses)
		list.add(len(found.texts) > 1, "Members disagree on %s (%s). %s", setting.key, strings.Join(found.entries(), "; "), setting.advice)
	}
	for _, setting := range sharedSettings {
		compare(setting, false)
	}
	compare(sharedVersion, true)
	return list
}

// tally has the nodes that go with each text, in the order in which the texts came.
type tally struct {
	texts []string
	nodes map[string][]string
}

func (t *tally) add(text, node string) {
	if t.nodes == nil {
		t.nodes = map[string][]string{}
	}
	if t.nodes[text] == nil {
		t.texts = append(t.texts, text)
	}
	t.nodes[text] = append(t.nodes[text], node)
}

// entries are such as "a, b: text".
func (t *tally) entries() []string {
	var list []string
	for _, text := range t.texts {
		list = append(list, strings.Join(t.nodes[text], ", ")+": "+text)
	}
	return list
}
