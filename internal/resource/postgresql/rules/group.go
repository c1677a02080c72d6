package rules

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// The limits of the group's settings. They keep the record well under what is read from etcd.
const (
	maxGroupSettings = 200
	maxGroupBytes    = 16 << 10
)

// reachesHost matches the settings by which whoever can write to etcd could run a program, or read or write a file.
var reachesHost = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`[_.](command|library|libraries|path|file|filename|keyfile|dir|directory|directories|provider|init|destdir)$`)
})

// ChangeGroup returns the group's settings after a change, or why that would harm a group of so many nodes.
// Whether PostgreSQL takes them is for PostgreSQL to say.
func ChangeGroup(old, set map[string]string, reset []string, nodes int) (map[string]string, error) {
	next := map[string]string{}
	maps.Copy(next, old)
	for _, name := range reset {
		if _, isSet := next[strings.ToLower(name)]; !isSet {
			return nil, fmt.Errorf("%.70q is not among the group's settings", name)
		}
		delete(next, strings.ToLower(name))
	}
	for _, name := range slices.Sorted(maps.Keys(set)) {
		if err := CheckSetting(name, set[name]); err != nil {
			return nil, err
		}
		if lower := strings.ToLower(name); reachesHost().MatchString(lower) && lower != "search_path" {
			return nil, fmt.Errorf("%s names a program or a file, which nothing in etcd may do; set it in each host's postgresql.conf", lower)
		}
		if err := checkReplicates(strings.ToLower(name), set[name], nodes); err != nil {
			return nil, err
		}
		next[strings.ToLower(name)] = set[name]
	}
	return next, CheckGroupSize(next)
}

// CheckGroupSize says why there is no room for these settings.
func CheckGroupSize(settings map[string]string) error {
	size := 0
	for name, value := range settings {
		size += len(name) + len(value)
	}
	if len(settings) > maxGroupSettings || size > maxGroupBytes {
		return fmt.Errorf("a group has at most %d settings, of %d bytes in all; put the rest in postgresql.conf", maxGroupSettings, maxGroupBytes)
	}
	return nil
}

// checkReplicates refuses what PostgreSQL would take, and then not replicate with.
func checkReplicates(name, value string, nodes int) error {
	// A copy takes two senders, and a node that asks where the primary stands takes one.
	least, counted := map[string]int{"max_wal_senders": nodes + 2, "max_replication_slots": nodes}[name]
	number, _ := strconv.Atoi(value) // 0 is too few
	switch lower := strings.ToLower(value); {
	case counted && (number < least || strconv.Itoa(number) != value):
		return fmt.Errorf("%s must be a plain number, and at least %d for %d nodes", name, least, nodes)
	case name == "wal_level" && lower == "minimal":
		return fmt.Errorf("%s must be replica or logical, or no standby could follow", name)
	case name == "synchronous_commit" && !WaitsForFlush(lower):
		return fmt.Errorf("%s must be on or remote_apply, or a failover would lose commits; set it for a session, a user or a database", name)
	case name == "listen_addresses" && value != "*":
		return fmt.Errorf("%s differs from host to host; set it in each one's postgresql.conf", name)
	case strings.HasPrefix(name, "recovery_target"):
		return fmt.Errorf("%s would end the replay on every standby", name)
	}
	return nil
}

var quotedLine = regexp.MustCompile(`(?m)^([\w.]+) = '(.*)'$`)

// ParseGroup reads a file whose values were written with Quote.
func ParseGroup(text string) map[string]string {
	settings, unquote := map[string]string{}, strings.NewReplacer(`\\`, `\`, `''`, `'`, `\n`, "\n", `\r`, "\r")
	for _, match := range quotedLine.FindAllStringSubmatch(text, -1) {
		settings[match[1]] = unquote.Replace(match[2])
	}
	return settings
}
