package config

import (
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the candidate of which word may be a slip of the fingers, or "".
// A wrong suggestion is worse than none: someone in a hurry will type it.
func Nearest(word string, candidates []string) string {
	return append(nearestWithin(slips(word), word, candidates), "")[0]
}

// Suggest ends a sentence about an unknown word: with "; did you mean NEAREST?", or just a full stop.
func Suggest(word string, candidates []string) string {
	return didYouMean(nearestWithin(slips(word), word, candidates))
}

func didYouMean(meant []string) string {
	if len(meant) == 0 {
		return "."
	}
	return "; did you mean " + strings.Join(meant[:min(len(meant), 3)], " or ") + "?"
}

// slips is how many a word may have. What comes before a dot or a colon is shared with many candidates, so it earns none.
func slips(word string) int {
	word, _, _ = strings.Cut(word, "=")
	return min(len(word[strings.LastIndexAny(strings.TrimRight(word, ".:"), ".:")+1:])/3, 3)
}

// nearestWithin returns the candidates that tie for the least distance, if that is at most limit.
func nearestWithin(limit int, word string, candidates []string) (nearest []string) {
	for _, candidate := range candidates {
		switch d := distance(word, candidate); {
		case d > limit, strings.EqualFold(word, "un"+candidate), strings.EqualFold(word, "no"+candidate):
		case d < limit:
			limit, nearest = d, []string{candidate}
		case !slices.Contains(nearest, candidate):
			nearest = append(nearest, candidate)
		}
	}
	return nearest
}

// distance counts an abbreviation, or two letters that have changed places, as a single slip.
// Long words are cut, as the cost is quadratic.
func distance(word, candidate string) int {
	word, _, _ = strings.Cut(word[:min(len(word), 64)], "=") // a value has slipped in
	word, candidate = strings.ToLower(word), strings.ToLower(candidate)
	d := levenshtein.ComputeDistance(word, candidate)
	if len(word) >= 3 && strings.HasPrefix(candidate, word) {
		return min(d, 1)
	}
	for i := 1; d == 2 && i < len(word); i++ {
		if word[:i-1]+word[i:i+1]+word[i-1:i]+word[i+1:] == candidate {
			return 1
		}
	}
	return d
}

// foreignKey returns the keys that do what a name does in keepalived, Patroni or common speech.
func foreignKey(path, name string) []string {
	switch name {
	case "notify_master", "on_master", "on_active":
		return []string{"hooks.become_active", "hooks.notify"}
	case "notify_backup", "on_backup", "on_standby":
		return []string{"hooks.become_standby_from_active", "hooks.notify"}
	case "notify_fault", "notify_stop", "on_role_change":
		return []string{"hooks.notify"}
	case "promote", "on_promote", "become_master", "become_primary", "become_leader":
		return []string{"hooks.become_active"}
	case "demote", "on_demote", "become_backup", "become_slave", "become_replica":
		return []string{"hooks.become_standby_from_active"}
	case "virtual_ipaddress", "virtual_ip", "vips", "ip", "ips":
		return []string{"vip.addresses"}
	case "track_script", "vrrp_script", "healthcheck", "health_check":
		return []string{"health.active"}
	case "advert_int":
		return []string{"failover_timeout"}
	case "preempt", "nopreempt", "preempt_delay":
		return []string{"failback_after"}
	}
	switch path {
	case "hooks.fence", "hooks.stonith":
		return []string{"hooks.trigger_fence"}
	case "health.check", "health.command", "health.script":
		return []string{"health.active"}
	case "health.timeout", "health.fall", "health.retries":
		return []string{"health.deadman"}
	case "vip.dev", "vip.device":
		return []string{"vip.interface"}
	case "vip.label":
		return []string{"vip.addresses"}
	case "etcd.host", "etcd.hosts", "etcd.url", "etcd.urls", "etcd.servers":
		return []string{"etcd.endpoints"}
	case "namespace", "etcd.namespace":
		return []string{"etcd.prefix"}
	case "ttl", "etcd.ttl":
		return []string{"lease_ttl"}
	case "scope", "group", "cluster":
		return []string{"service"}
	case "name":
		return []string{"service", "node"}
	case "http.port", "heartbeat.port":
		return []string{strings.TrimSuffix(path, "port") + "listen"}
	}
	return nil
}

// adviseOnKey returns the keys and sections that an unknown one may stand for, and the end of a sentence about it.
func adviseOnKey(path string) (meant []string, advice string) {
	cut := strings.LastIndex(path, ".")
	section, name := path[:max(cut, 0)], strings.ToLower(path[cut+1:])
	if meant = foreignKey(strings.ToLower(path), name); meant != nil {
		return meant, didYouMean(meant)
	}
	var known, misplaced []string
	for _, k := range keys {
		for i, r := range k.name + "." {
			if r == '.' && !slices.Contains(known, k.name[:i]) {
				known = append(known, k.name[:i])
			}
		}
	}
	for _, k := range known {
		// A key in the wrong section may also have a slip, if it is long enough to be known by the rest.
		if distance(name, k[strings.LastIndex(k, ".")+1:]) <= len(name)/8 {
			misplaced = append(misplaced, k)
		}
	}
	if meant = nearestWithin(slips(path), path, known); meant == nil {
		meant = misplaced
	}
	switch siblings := children(section); {
	case meant != nil:
		return meant, didYouMean(meant)
	case siblings != nil:
		return nil, "; " + section + " takes " + strings.Join(siblings, ", ")
	}
	return nil, "; configuration.md in the manual lists the keys"
}
