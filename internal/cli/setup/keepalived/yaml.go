package keepalived

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"baton/internal/config"
)

// DefaultEndpoint stands in a file for which no etcd was named, so that the file loads.
const DefaultEndpoint = "127.0.0.1:2379"

func endpointsYAML(endpoints []string) string {
	if len(endpoints) == 0 {
		return "etcd:\n  # Name your etcd's members here. Every host must use the same cluster.\n  endpoints: " + list([]string{DefaultEndpoint}) + "\n"
	}
	return "etcd:\n  endpoints: " + list(endpoints) + "\n"
}

// YAML is the service's file. shared is the text of the settings that keepalived has no word for, such as etcd.
func (s Service) YAML(shared string) []byte {
	var b strings.Builder
	fmt.Fprintf(&b, "# Imported from %s.\nservice: %s\n%s", strings.Trim(strconv.Quote(s.String()), `"`), scalar(s.Name), shared)
	s.writeAddresses(&b)
	fmt.Fprintf(&b, "priority: %d\nfailover_timeout: %s\n", s.Priority, s.FailoverTimeout)
	if s.Failback.Finite {
		fmt.Fprintf(&b, "# The active host decides when to move back to a higher priority, so give every host the same value.\nfailback_after: %s\n", s.Failback.Value)
	}
	s.writeHealth(&b)
	if hook := s.notifyHook(); hook.IsSet() {
		fmt.Fprintf(&b, "hooks:\n  notify:\n    user: %s\n    timeout: %s\n    run: %s\n", scalar(hook.User), hook.Timeout, block(hook.Shell, "      "))
	}
	return []byte(b.String())
}

// VerifyWith says why the services cannot use these endpoints, as when one is a floating address.
func (im Import) VerifyWith(endpoints []string) error {
	for _, s := range im.Services {
		if err := s.verify(endpoints); err != nil {
			return err
		}
	}
	return nil
}

// verify loads the service's file, so that none is written that baton would refuse. This machine's name has no say in that.
func (s Service) verify(endpoints []string) error {
	_, err := config.Parse(s.Name+".yaml", s.YAML("node: a\n"+endpointsYAML(endpoints)))
	problems, ok := errors.AsType[config.Problems](err)
	if !ok {
		return err
	}
	return s.Errorf("baton would refuse what this comes to: %s", strings.TrimPrefix(problems[0].Key+": "+problems[0].Cause, ": "))
}

// ArbiterYAML is the service's file for a host that never serves, and so needs no interface or script.
func (s Service) ArbiterYAML(shared string) []byte {
	addresses := make([]Address, len(s.Addresses))
	for i, a := range s.Addresses {
		addresses[i].Prefix = a.Prefix
	}
	return Service{Place: s.Place, Name: s.Name, Addresses: addresses, Priority: 1, FailoverTimeout: s.FailoverTimeout, Failback: s.Failback}.YAML(shared)
}

func (s Service) writeAddresses(b *strings.Builder) {
	if len(s.Addresses) == 0 {
		return
	}
	b.WriteString("vip:\n")
	shared := s.Addresses[0].Interface
	if slices.ContainsFunc(s.Addresses, func(a Address) bool { return a.Interface != shared }) {
		shared = ""
	}
	if shared != "" {
		fmt.Fprintf(b, "  interface: %s\n", scalar(shared))
	}
	b.WriteString("  addresses:\n")
	for _, a := range s.Addresses {
		entry := scalar(a.Prefix.String())
		if a.Prefix.IsSingleIP() {
			entry = scalar(a.Prefix.Addr().String())
		}
		more := ""
		if a.Interface != shared {
			more = ", interface: " + scalar(a.Interface)
		}
		if a.Label != "" {
			more += ", label: " + scalar(a.Label)
		}
		if more != "" {
			entry = "{address: " + entry + more + "}"
		}
		fmt.Fprintf(b, "    - %s\n", entry)
	}
}

func (s Service) writeHealth(b *strings.Builder) {
	switch len(s.checks) {
	case 0:
		return
	case 1:
		fmt.Fprintf(b, "health:\n  active: %s\n", checkYAML(s.checks[0].form))
	default:
		b.WriteString("health:\n  active:\n    all:\n")
		for _, c := range s.checks {
			fmt.Fprintf(b, "      - %s\n", checkYAML(c.form))
		}
	}
	if s.timing != (timing{}) {
		fmt.Fprintf(b, "  interval: %s\n  deadman: %s\n", s.timing.interval, s.timing.deadman)
	}
	if s.timing.rise > 1 {
		fmt.Fprintf(b, "  rise: %d\n", s.timing.rise)
	}
	if s.keepsWhenAllUnfit() {
		b.WriteString("# The checks had weights, so a failure on every host does not stop the service.\nwhen_all_unfit: keep\n")
	}
}

func checkYAML(c config.Check) string {
	switch {
	case c.TCP != "":
		return "{tcp: " + scalar(c.TCP) + "}"
	case c.Process != "":
		return "{process: " + scalar(c.Process) + "}"
	case c.Command.User == "":
		return list(c.Command.Argv)
	}
	return fmt.Sprintf("{run: %s, timeout: %s, user: %s}", list(c.Command.Argv), c.Command.Timeout, scalar(c.Command.User))
}

func list(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = scalar(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}

func unprintable(c rune) bool { return !unicode.IsPrint(c) || c == unicode.ReplacementChar }

// scalar writes text so that any YAML reader takes it for that text, also inside a list.
func scalar(text string) string {
	plain := text != "" && strings.Trim(text, letters+"0123456789/._-") == ""
	word := plain && strings.Contains(letters+"/", text[:1]) && !keywords("null true false yes no on off y n").has(strings.ToLower(text))
	switch {
	case word, plain && strings.Count(text, ".") == 3 && text[0] != '.' && text[0] != '-':
		return text
	case strings.ContainsAny(text, `"\`) && !strings.ContainsFunc(text, unprintable):
		return "'" + strings.ReplaceAll(text, "'", "''") + "'"
	}
	return strconv.Quote(text) // Go's escapes are all YAML's too
}

// block writes lines as they are, if they can be.
func block(text, indent string) string {
	if strings.ContainsFunc(strings.ReplaceAll(text, "\n", ""), unprintable) {
		return strconv.Quote(text)
	}
	return "|\n" + indent + strings.ReplaceAll(strings.TrimSuffix(text, "\n"), "\n", "\n"+indent)
}
