package ocf

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/resource"
)

// maxValue stays under the kernel's limit for one variable.
const maxValue = 64 << 10

func (a agent) Describe(ctx context.Context) (config.StepTraits, []resource.Finding) {
	traits := config.StepTraits{Storage: usesStorage(a.step.Agent)}
	m, err := a.metadata(ctx)
	if err != nil {
		return traits, []resource.Finding{{Part: "ocf", Text: err.Error()}}
	}
	if m.Roles {
		return traits, []resource.Finding{{Part: "ocf", Text: a.step.Agent.String() +
			" has roles: its start may leave the service unpromoted, and only Pacemaker can promote it; use a systemd step, or hooks that promote"}}
	}
	traits.StartTimeout, traits.StopTimeout = m.Start, m.Stop
	traits.CheckTimeout, traits.CheckInterval = m.Monitor, m.Interval
	return traits, a.checkParams(m)
}

// checkParams never quotes a value, which may be a secret.
func (a agent) checkParams(m Metadata) (found []resource.Finding) {
	known := map[string]Param{checkLevel: {}}
	var names, meant []string
	for _, p := range m.Params {
		known[p.Name], names = p, append(names, p.Name)
	}
	for _, name := range slices.Sorted(maps.Keys(a.step.Params)) {
		value, finding := a.step.Params[name], resource.Finding{Part: "params." + name}
		param, isKnown := known[name]
		switch {
		case !isKnown && len(names) == 0:
			finding.Text = fmt.Sprintf("%s takes no parameters; remove %q", a.step.Agent, shown(name))
		case !isKnown && config.Nearest(shown(name), names) == "":
			finding.Text = fmt.Sprintf("%s has no parameter %q; it takes %s", a.step.Agent, shown(name), strings.Join(names, ", "))
		case !isKnown:
			nearest := config.Nearest(shown(name), names)
			meant = append(meant, nearest)
			finding.Text = fmt.Sprintf("%s has no parameter %q; did you mean %q?", a.step.Agent, shown(name), nearest)
		case strings.ContainsFunc(name, notInVariable):
			finding.Text = fmt.Sprintf("the parameter %q cannot reach the agent, since a shell drops a variable of that name", name)
		case len(value) > maxValue || strings.Contains(value, "\x00"):
			finding.Text = fmt.Sprintf("the value of %q must be at most 64 KiB, with no NUL byte", name)
		case param.Required && value == "":
			finding.Text = fmt.Sprintf("%s needs a value for %q", a.step.Agent, name)
		case param.Boolean && slices.Contains([]string{"Yes", "On", "y", "Y"}, value):
			finding.Text, finding.Warning = fmt.Sprintf("agents read this spelling as false; write %s: true", name), true
		default:
			continue
		}
		found = append(found, finding)
	}
	for _, p := range m.Params {
		// One slip gets one message.
		if _, given := a.step.Params[p.Name]; p.Required && !given && !slices.Contains(meant, p.Name) {
			found = append(found, resource.Finding{Part: "params", Text: fmt.Sprintf("%s needs the parameter %q; add it to params", a.step.Agent, p.Name)})
		}
	}
	return found
}

func notInVariable(r rune) bool {
	return !strings.ContainsRune("_0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ", r)
}

// shown cuts off a value that has slipped into the name, as in {password=x}.
func shown(name string) string {
	if end := strings.IndexAny(name, ":= "); end >= 0 {
		name = name[:end+1] + "..."
	}
	return fmt.Sprintf("%.64s", name)
}
