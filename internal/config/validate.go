package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	"baton/hooks"
	"baton/internal/sys/account"
)

const (
	// MinFailoverTimeout leaves room for the holder's 25 ms safety margin.
	MinFailoverTimeout = 100 * time.Millisecond
	// MaxDuration keeps every sum of durations far from overflow.
	MaxDuration = 365 * 24 * time.Hour

	minHealthInterval = 10 * time.Millisecond
	maxPrefixBytes    = 256
)

// Validate checks a finished Config without looking at the host. Its error is
// a Problems.
func (c Config) Validate() error { return c.problems().Err() }

func (c Config) problems() Problems {
	v := validator{Config: c}
	v.identity()
	v.etcd()
	v.vip()
	v.health()
	v.commands()
	v.stack()
	v.postgresql()
	v.timings()
	v.policy()
	v.listeners()
	v.http()
	v.advertise()
	v.gate()
	return v.found
}

type validator struct {
	Config
	found Problems
}

func (v *validator) refuse(bad bool, key, format string, args ...any) {
	if bad {
		v.found = append(v.found, v.Problem(key, format, args...))
	}
}

func (v *validator) report(key string, err error) { v.refuse(err != nil, key, "%v", err) }

var safeName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// CheckName accepts the names of services and nodes that are safe in etcd keys,
// file names, space-separated lists and command lines.
func CheckName(name string) error {
	switch {
	case len(name) > MaxNameBytes:
		return fmt.Errorf("the name is longer than the limit of %d bytes", MaxNameBytes)
	case !safeName.MatchString(name):
		return fmt.Errorf("%s is not a usable name; use ASCII letters, digits, '.', '_' and '-', starting with a letter or digit", quote(name))
	}
	return nil
}

func (v *validator) required(key string) {
	if v.File == "" {
		v.refuse(true, key, "required, and no file was read; set %s, name a file with -c, or create %s", envName(key), DefaultFile)
		return
	}
	v.refuse(true, key, "required; add it to the file, or set %s", envName(key))
}

func (v *validator) identity() {
	if v.Service == "" {
		v.required("service")
	} else {
		v.report("service", CheckName(v.Service))
	}
	err := CheckName(v.Node)
	if _, given := v.Origins["node"]; err != nil && !given {
		err = fmt.Errorf("%w (the default is the host name: set node)", err)
	}
	v.report("node", err)
	v.refuse(v.RunDir == "", "run_dir", "must name a folder")
}

func (v *validator) endpoints() {
	const key = "etcd.endpoints"
	e := v.Etcd
	if len(e.Endpoints) == 0 {
		v.required(key)
	}
	v.refuse(len(e.Endpoints) > MaxEndpoints, key, "the list is longer than the limit of %d", MaxEndpoints)
	var plain, secure bool
	for i, given := range e.Endpoints {
		endpoint, err := normalizeEndpoint(given, e.TLS.IsSet())
		if err != nil {
			v.report(key, err)
			continue
		}
		plain = plain || strings.HasPrefix(endpoint, "http:")
		secure = secure || strings.HasPrefix(endpoint, "https:")
		v.refuse(slices.Contains(e.Endpoints[:i], given), key, "%s is listed twice; remove one", endpoint)
		v.refuse(v.VIP.floats(endpoint), key, "%s is a floating address, which is gone just when etcd is needed; list the members' own addresses", endpoint)
	}
	v.refuse(plain && secure, key, "http and https are mixed; give every endpoint the same scheme")
	v.refuse(plain && !secure && e.TLS.IsSet(), key, "http:// would leave etcd.tls unused; write https://, or no scheme")
}

func (v *validator) etcd() {
	e := v.Etcd
	if len(e.Embedded.Members) > 0 {
		v.embedded()
	} else {
		v.endpoints()
	}
	v.refuse(e.Prefix == "" || e.Prefix == "/", "etcd.prefix", "must name a folder of keys, such as /baton")
	v.refuse(len(e.Prefix) > maxPrefixBytes, "etcd.prefix", "longer than the limit of %d bytes", maxPrefixBytes)
	v.refuse(strings.ContainsFunc(e.Prefix, unicode.IsSpace), "etcd.prefix", "must not contain spaces")
	v.refuse(e.TLS.Cert != "" && e.TLS.Key == "", "etcd.tls.cert", "needs etcd.tls.key as well")
	v.refuse(e.TLS.Key != "" && e.TLS.Cert == "", "etcd.tls.key", "needs etcd.tls.cert as well")
	v.refuse(e.Username != "" && e.PasswordFile == "", "etcd.username", "needs etcd.password_file as well")
	v.refuse(e.PasswordFile != "" && e.Username == "", "etcd.password_file", "needs etcd.username as well")
}

func (v *validator) health() {
	h := v.Health
	v.refuse(h.CheckHealth.IsSet() && (h.Active.IsSet() || h.Standby.IsSet()), "health.check_health",
		"gives both verdicts, so it cannot be combined with health.active or health.standby; keep one form")
	v.check("health.active", h.Active)
	if !h.StandbyAsActive() {
		v.check("health.standby", h.Standby)
	}
	v.between("health.interval", h.Interval, minHealthInterval)
	v.between("health.deadman", h.Deadman, 0)
	v.refuse(h.Rise > maxRise, "health.rise", "must be at most %d", maxRise)
	v.refuse(h.Deadman <= h.Interval, v.blame("health.deadman", "health.interval"),
		"health.deadman (%s) must be longer than health.interval (%s), or a healthy node lapses between checks", h.Deadman, h.Interval)
}

// blame picks, of two keys that disagree, one that the user has set.
func (v *validator) blame(first, second string) string {
	if _, given := v.Origins[first]; !given && v.Origins[second] != (Origin{}) {
		return second
	}
	return first
}

func (v *validator) commands() {
	v.between("hooks.timeout", v.Hooks.Timeout, time.Millisecond)
	for _, f := range v.commandFields() {
		switch {
		case f.Key == "health.standby" && v.Health.StandbyAsActive():
		case f.Command.IsSet():
			v.report(f.Key, cmp.Or(checkCommand(*f.Command), mistakenForCommand(*f.Command, f.IsCheck())))
			if t := f.Command.Timeout; t != v.Hooks.Timeout && t != v.Health.Deadman {
				v.between(f.Key, t, time.Millisecond)
			}
		case f.Key == "health.active" && v.Health.Active.IsSet(), f.Key == "health.standby" && v.Health.Standby.IsSet():
		default:
			v.refuse(f.Command.Timeout != 0, f.Key, "has a timeout but nothing to run; add run")
			v.refuse(f.Command.User != "", f.Key, "has a user but nothing to run; add run")
		}
	}
}

func checkCommand(c hooks.Command) error {
	all := c.Shell + strings.Join(c.Argv, " ")
	switch {
	case c.Shell != "" && len(c.Argv) > 0:
		return errors.New("give a shell string or a list of arguments, not both")
	case len(all) > MaxCommandBytes:
		return fmt.Errorf("the command is longer than the limit of %d KiB; put it in a script", MaxCommandBytes>>10)
	case len(c.Argv) > MaxArguments:
		return fmt.Errorf("more than the limit of %d arguments; put the command in a script", MaxArguments)
	case strings.Contains(all, "\x00"):
		return errors.New("the command contains a NUL character")
	case len(c.Argv) > 0 && c.Argv[0] == "":
		return errors.New("the first item of the list must name a program")
	case len(c.Argv) > 0 && strings.HasPrefix(c.Argv[0], "-"):
		return errors.New("YAML reads [ ... ] as a list of arguments; put a shell test in quotes")
	case c.User != "":
		return account.CheckName(c.User)
	}
	return nil
}

func (v *validator) between(key string, d, lowest time.Duration) {
	v.refuse(d < lowest, key, "%s is too short; the least is %s", d, lowest)
	v.refuse(d > MaxDuration, key, "%s is too long; the most is a year (8760h)", d)
}

func (v *validator) timings() {
	v.between("failover_timeout", v.FailoverTimeout, MinFailoverTimeout)
	v.between("lease_ttl", v.LeaseTTL, 0)
	v.refuse(v.LeaseTTL < v.FailoverTimeout, "lease_ttl",
		"%s is shorter than failover_timeout (%s); raise it, or lower failover_timeout", v.LeaseTTL, v.FailoverTimeout)
	v.between("outage_grace", v.OutageGrace.Value, 0)
	v.between("cluster_deadman", v.ClusterDeadman, 0)
	v.between("failback_after", v.FailbackAfter.Value, 0)
	v.between("fence.wait", v.Fence.Wait, 0)
	const key = "fence.watchdog.timeout"
	if w := v.Fence.Watchdog; w.Device != "" {
		v.between(key, w.Timeout, time.Second)
		v.refuse(w.Timeout%time.Second != 0, key, "must be whole seconds, which is all that a watchdog takes")
	} else {
		_, chosen := v.Origins["fence.watchdog.device"] // turned off on purpose
		v.refuse(w.Timeout != 0 && !chosen, key, "needs fence.watchdog.device, such as /dev/watchdog")
	}
}

func (v *validator) policy() {
	v.report("takeover", oneOf(v.Takeover, takeovers))
	v.report("on_shutdown", oneOf(v.OnShutdown, shutdowns))
	v.report("log.format", oneOf(v.Log.Format, logFormats))
	v.refuse(v.MinFailuresTolerated < 0 || v.MinFailuresTolerated > 255, "min_failures_tolerated", "must be from 0 to 255, since a group has at most 256 nodes")
	v.refuse(v.MaxRestart < 0, "max_restart", "must be 0 or more")
	v.refuse(v.MaxRelocate.Value < 0, "max_relocate", "must be 0 or more, or unlimited")
	v.refuse(v.WitnessOnly && v.Heartbeat.Off, "witness_only", "a witness needs heartbeats; remove heartbeat.listen: off")
}

func (v *validator) listeners() {
	v.refuse(v.Heartbeat.Off && v.Heartbeat.Listen != "", "heartbeat.listen", "cannot be both off and an address")
	for _, l := range []struct{ key, address string }{{"heartbeat.listen", v.Heartbeat.Listen}, {"http.listen", v.HTTP.Listen}} {
		if l.address != "" {
			v.report(l.key, checkHostPort(l.address, true))
			v.refuse(v.VIP.floats(l.address), l.key, "a standby does not hold the floating address; listen on this host's own, or on :PORT")
		}
	}
}

const maxRise = 1000
