package preflight

// The warnings here are of names that lead nowhere, or to the wrong place. They are no errors,
// since a name server, a package or a unit may come after baton.

import (
	"context"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/hookcheck"
	"baton/internal/hostnet"
	"baton/internal/sys/sdunit"
)

// systemdLimit bounds all the questions to systemd.
const systemdLimit = 3 * time.Second

// Misnamed finds the host names that stand for a floating address where none may be used, and an advertised one that
// stands for nothing. It sends nothing but DNS queries, and none if the settings have only numbers.
func Misnamed(ctx context.Context, cfg config.Config) (found config.Problems) {
	floats := func(key, target, advice string) {
		u, err := url.Parse(target)
		if err != nil || len(cfg.VIP.Addresses) == 0 || !isName(u.Hostname()) {
			return
		}
		addresses := hostnet.Lookup(ctx, u.Hostname())
		if i := slices.IndexFunc(addresses, cfg.VIP.Has); i >= 0 {
			found = append(found, cfg.Problem(key, "%s is a name of the floating address %s, %s", u.Hostname(), addresses[i], advice))
		}
	}
	key := "etcd.endpoints"
	if len(cfg.Etcd.Embedded.Members) > 0 {
		key = "etcd.embedded.members"
	}
	for _, endpoint := range cfg.Etcd.Endpoints {
		floats(key, endpoint, "which is gone just when etcd is needed; list the members' own addresses")
	}
	for _, c := range checksOf(cfg) {
		for _, target := range []string{"//" + c.TCP, c.HTTP} {
			floats(c.key, target, "so no node could become fit while nobody serves; check this host's own address")
		}
	}
	const ownAddress = "which a standby does not hold; use an address of this host's own"
	floats("http.listen", "//"+cfg.HTTP.Listen, ownAddress)
	floats("heartbeat.listen", "//"+cfg.Heartbeat.Listen, ownAddress)
	if host, _ := cfg.Heartbeat.Advertised(); isName(host) && !cfg.Heartbeat.Off {
		floats("heartbeat.advertise", "//"+host, ownAddress)
		if len(hostnet.Lookup(ctx, host)) == 0 {
			found = append(found, cfg.Problem("heartbeat.advertise", "%s has no address, so failovers may be slow; correct the name, or give an IP address", host))
		}
	}
	return found
}

func isName(host string) bool {
	_, err := netip.ParseAddr(host)
	return host != "" && err != nil
}

type keyedCheck struct {
	key string
	*config.Check
}

// checksOf lists every check that this node runs, those inside an all included.
func checksOf(cfg config.Config) (checks []keyedCheck) {
	if cfg.WitnessOnly {
		return nil
	}
	for _, c := range cfg.Health.Active.Flatten() {
		checks = append(checks, keyedCheck{"health.active", c})
	}
	if !cfg.Health.StandbyAsActive() {
		for _, c := range cfg.Health.Standby.Flatten() {
			checks = append(checks, keyedCheck{"health.standby", c})
		}
	}
	return checks
}

func missingPrograms(cfg config.Config) (found config.Problems) {
	if cfg.WitnessOnly {
		return nil
	}
	for _, named := range cfg.Commands() {
		for _, cause := range hookcheck.MissingPrograms(*named.Command, cfg.Dir) {
			if text := named.Command.Shell; named.IsCheck() && strings.HasSuffix(text, ".service") && !strings.Contains(text, " ") {
				cause = "a unit is not a command; write {systemd: " + text + "}"
			}
			found = append(found, cfg.Problem(named.Key, "%s", cause))
		}
	}
	for _, step := range cfg.Stack {
		for _, part := range []struct {
			name    string
			command hooks.Command
		}{{"start", step.Start}, {"stop", step.Stop}, {"check", step.Check}, {"process", step.Process}} {
			for _, cause := range hookcheck.MissingPrograms(part.command, cfg.Dir) {
				found = append(found, cfg.StepProblem(step, part.name, "%s", cause))
			}
		}
	}
	return found
}

func missingUnits(cfg config.Config) (found config.Problems) {
	checks := slices.DeleteFunc(checksOf(cfg), func(c keyedCheck) bool { return c.Systemd == "" })
	if len(checks) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), systemdLimit)
	defer cancel() // which closes the connection
	conn, err := sdunit.Dial(ctx, ctx, sdunit.SystemBus())
	for _, c := range checks {
		name := sdunit.FullName(c.Systemd)
		var state sdunit.State
		if err == nil {
			state, err = conn.State(ctx, name)
		}
		if err != nil {
			return append(found, cfg.Problem(c.key, "%v", sdunit.Unanswered(ctx, name, err)))
		}
		if phase, why := state.Phase(name); phase == sdunit.Ended && state.Load != "loaded" {
			found = append(found, cfg.Problem(c.key, "%s", why))
		}
	}
	return found
}
