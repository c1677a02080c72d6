package preflight

import (
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"

	"baton/internal/config"
	"baton/internal/guard/gate"
	"baton/internal/hostnet"
)

const (
	gateKey         = "fence.ports"
	maxRulesetBytes = 16 << 20
)

var (
	// Where Debian and Red Hat keep the firewall's rules.
	rulesetFiles = []string{"etc/nftables.conf", "etc/sysconfig/nftables.conf"}

	flushesRuleset = regexp.MustCompile(`(?m)^([^#\n]*;)?[ \t\x{feff}]*flush[ \t]+ruleset\b`)
	savedGate      = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`(?m)^[ \t]*table[ \t]+(?:inet|arp)[ \t]+(baton_\w{1,66}_[0-9a-f]{12})\b`)
	})
)

// GateSpec is the gate that the settings ask for.
func GateSpec(cfg config.Config) gate.Spec {
	return gate.Spec{Ports: cfg.Fence.Ports, Addresses: hostnet.IPs(Configured(cfg))}
}

func (c *checker) gate() {
	if len(c.cfg.Fence.Ports) > 0 {
		c.report(gateKey, gate.Check(GateSpec(c.cfg)))
	}
}

// gateWarnings names what this host has that can get past the gate.
func gateWarnings(cfg config.Config) (warnings []string) {
	if len(cfg.Fence.Ports) == 0 || cfg.WitnessOnly {
		return nil
	}
	causes := firewallWarnings("/")
	tables, _ := gate.Offloading() // Check reports that nftables is out of reach
	for _, table := range tables {
		causes = append(causes, fmt.Sprintf("the nftables table %s has a flowtable, and offloaded connections bypass the gate; "+
			"if the service is behind NAT, as in a container, keep its ports out of the flowtable", strconv.Quote(table)))
	}
	for _, cause := range causes {
		warnings = append(warnings, cfg.Problem(gateKey, "%s", cause).String())
	}
	return warnings
}

// firewallWarnings reads the firewall's files under root. One that cannot be read gives no grounds for a complaint.
func firewallWarnings(root string) (causes []string) {
	const effect = "which removes the gate; baton puts it back, but not while all of baton is dead"
	enabled, _ := filepath.Glob(filepath.Join(root, "etc/systemd/system/*.wants/nftables.service"))
	if len(enabled) > 0 {
		causes = append(causes, "nftables.service is enabled, and flushes all rules when it stops or restarts, "+effect)
	}
	for _, file := range rulesetFiles {
		path := filepath.Join(root, file)
		rules, err := config.ReadFile(path, maxRulesetBytes)
		if err != nil {
			continue
		}
		if len(enabled) == 0 && flushesRuleset.Match(rules) {
			causes = append(causes, fmt.Sprintf("%s has `flush ruleset`, %s; if you load that file, flush only its own tables", path, effect))
		}
		if saved := savedGate().FindSubmatch(rules); saved != nil {
			causes = append(causes, fmt.Sprintf("%s has a saved copy of the gate %s, which shuts the ports when it is loaded; remove baton's tables from the file", path, saved[1]))
		}
	}
	return causes
}
