package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/sys/account"
)

// Limits on a stack.
const (
	MaxSteps  = 32
	MaxParams = 64 // of one step
)

// Stack is the steps of a service, in the order in which they start. After Finish, one that has any has the address.
type Stack []Step

// Resources returns the steps other than the address.
func (steps Stack) Resources() Stack { return slices.DeleteFunc(slices.Clone(steps), Step.isAddress) }

// AboveAddress counts the steps that start before the address is raised.
func (steps Stack) AboveAddress() int { return max(slices.IndexFunc(steps, Step.isAddress), 0) }

// NeedsAddress reports whether a step starts after the address is raised.
func (steps Stack) NeedsAddress() bool { return len(steps) > 0 && !steps[len(steps)-1].isAddress() }

// UsesStorage reports whether a step is known to use a disk that other hosts can reach.
func (steps Stack) UsesStorage() bool {
	return slices.ContainsFunc(steps, func(s Step) bool { return s.Traits.Storage })
}

// IsGuessed reports whether a step's timeouts are a guess.
func (steps Stack) IsGuessed() bool {
	return slices.ContainsFunc(steps, func(s Step) bool { return s.Traits.Guessed })
}

// GateSuffices reports whether there is a gate, and no shared disk that it would leave open.
func (c Config) GateSuffices() bool { return len(c.Fence.Ports) > 0 && !c.Stack.UsesStorage() }

func (s Step) isAddress() bool { return s.Kind == StepAddress }

// Same reports whether both steps start and stop the same thing in the same way. Timeouts may differ.
func (s Step) Same(other Step) bool { return reflect.DeepEqual(s.essence(), other.essence()) }

// Corrects reports whether s starts the same thing as old, and so can be trusted to stop what old started.
func (s Step) Corrects(old Step) bool {
	s.Stop, s.Check = old.Stop, old.Check
	return s.Same(old)
}

func (s Step) essence() Step {
	s.Timeout, s.Traits, s.Lines = 0, StepTraits{}, nil
	for _, c := range s.commands() {
		c.Timeout = 0
	}
	if len(s.Params) == 0 {
		s.Params = nil
	}
	return s
}

func (s *Step) commands() map[string]*hooks.Command {
	return map[string]*hooks.Command{"start": &s.Start, "stop": &s.Stop, "check": &s.Check, "process": &s.Process}
}

// inForce returns a step's traits, given those that its kind has told.
func (c Config) inForce(s Step, told StepTraits) StepTraits {
	return StepTraits{
		StartTimeout:  cmp.Or(s.Start.Timeout, s.Timeout, told.StartTimeout, c.Hooks.Timeout),
		StopTimeout:   cmp.Or(s.Stop.Timeout, s.Timeout, told.StopTimeout, c.Hooks.Timeout),
		CheckTimeout:  cmp.Or(s.Check.Timeout, told.CheckTimeout, c.Health.Deadman),
		CheckInterval: cmp.Or(told.CheckInterval, c.Health.Interval),
		Storage:       told.Storage,
		Guessed:       told.Guessed,
	}
}

// WithTraits returns the settings with what the kinds have told of Stack's steps, and the defaults that follow from that.
func (c Config) WithTraits(told []StepTraits) Config {
	_, stopBefore := c.StackTimes()
	defaultWatchdog := c.Fence.Watchdog.Timeout == c.defaultWatchdogTimeout() && c.Origins["fence.watchdog.timeout"] == Origin{}
	c.Stack = slices.Clone(c.Stack)
	for i, s := range c.Stack {
		if !s.isAddress() {
			c.Stack[i].Traits = c.inForce(s, told[i])
		}
	}
	if _, stop := c.StackTimes(); !c.Fence.WaitSet {
		c.Fence.Wait += stop - stopBefore
	}
	if defaultWatchdog {
		c.Fence.Watchdog.Timeout = c.defaultWatchdogTimeout()
	}
	return c
}

// StackTimes returns the sums of the steps' timeouts. Before WithTraits, they lack what only a step's kind knows.
func (c Config) StackTimes() (start, stop time.Duration) {
	for _, s := range c.Stack.Resources() {
		traits := c.inForce(s, s.Traits)
		start, stop = start+traits.StartTimeout, stop+traits.StopTimeout
	}
	return start, stop
}

// DemotionTime is the longest that a demotion may take: its hook, and then each step's stop.
func (c Config) DemotionTime() time.Duration {
	_, stop := c.StackTimes()
	return c.Hooks.BecomeStandbyFromActive.Timeout + stop
}

// defaultWatchdogTimeout is longer than a demotion with the default timeouts, so that a slow one is no reboot.
func (c Config) defaultWatchdogTimeout() time.Duration {
	const least, spare = 15 * time.Second, 5 * time.Second
	if len(c.Stack) == 0 {
		return least
	}
	return max(least, (c.DemotionTime() + spare).Truncate(time.Second))
}

// finishStack names the steps, and gives the address its place.
func (c *Config) finishStack() {
	c.Stack = slices.Clone(c.Stack)
	if len(c.Stack) > 0 && !slices.ContainsFunc(c.Stack, Step.isAddress) {
		c.Stack = append(c.Stack, Step{Kind: StepAddress})
	}
	taken := map[string]bool{string(StepAddress): true}
	for _, s := range c.Stack {
		taken[s.Name] = true
	}
	for i := range c.Stack {
		switch s := &c.Stack[i]; {
		case s.isAddress():
			s.Name = string(StepAddress)
		case s.Name == "":
			s.Name = s.plainName()
			for n := 2; taken[s.Name]; n++ {
				s.Name = s.plainName() + "-" + strconv.Itoa(n)
			}
			taken[s.Name] = true
		}
	}
}

var unsafeInName = regexp.MustCompile(`[^A-Za-z0-9._-]+`)

// plainName takes no more of a command than its program, since the rest may be a secret.
func (s Step) plainName() string {
	name := cmp.Or(s.Agent.Type, unsafeInName.ReplaceAllString(strings.TrimSuffix(s.Unit, ".service"), "-"))
	words := slices.Concat(s.Process.Argv, s.Start.Argv, strings.Fields(s.Process.Shell+s.Start.Shell))
	if len(words) > 0 && !strings.Contains(words[0], "=") {
		name = path.Base(words[0])
	}
	const roomForNumber = "-99"
	if CheckName(name+roomForNumber) != nil {
		return cmp.Or(string(s.Kind), "step")
	}
	return name
}

// StepProblem describes a fault in a step, at the line of one of its parts: see Step.Lines.
func (c Config) StepProblem(s Step, part, format string, args ...any) Problem {
	if s.Kind == StepPostgreSQL {
		return c.postgresqlProblem(part, format, args...)
	}
	p := c.Problem("stack", "step %s: %s", s.Name, fmt.Sprintf(format, args...))
	if p.Origin.File != "" {
		p.Origin.Line = cmp.Or(s.Lines[part], s.Lines[""], p.Origin.Line)
	}
	return p
}

func (v *validator) stack() {
	seen := map[string]bool{}
	for _, s := range v.Stack {
		refuse := func(bad bool, part, format string, args ...any) {
			if bad {
				v.found = append(v.found, v.StepProblem(s, part, format, args...))
			}
		}
		if err := CheckName(s.Name); err != nil {
			s.Name = string(s.Kind)
			refuse(true, "name", "%v", err)
			continue
		}
		refuse(seen[s.Name] && s.isAddress(), "", "it is listed twice; remove one")
		refuse(seen[s.Name] && !s.isAddress(), "name", "another step has this name; give each its own")
		seen[s.Name] = true
		part, err := s.fault()
		refuse(err != nil, part, "%v", err)
		v.refuse(s.Kind == StepProcess && v.OnShutdown == ShutdownFreeze, "on_shutdown",
			"freeze leaves the service running, but the step %s is a process, which ends with baton; choose another value, or run it as a systemd unit", s.Name)
	}
}

// fault returns the first thing that is wrong with a step's own settings, and the part that it is in.
func (s Step) fault() (part string, err error) {
	switch {
	case s.Kind == "":
		return "", fmt.Errorf("it has nothing to run; write %s", stepForms)
	case s.Kind == StepCommand && (!s.Start.IsSet() || !s.Stop.IsSet()):
		return "", errors.New(`it needs both start and stop; write stop: "true" if there is nothing to undo`)
	case s.Kind == StepProcess && !s.Process.IsSet():
		return "process", errors.New("it has nothing to run; write it like {process: [myworker, --queue, jobs]}")
	case s.Kind == StepOCF && s.Agent == Agent{}:
		return "params", errors.New("params needs an agent; add one like `ocf: heartbeat:Filesystem`")
	case s.Kind == StepSystemd && checkUnitName(s.Unit) != nil:
		return "systemd", checkUnitName(s.Unit)
	case s.User != "" && account.CheckName(s.User) != nil:
		return "user", account.CheckName(s.User)
	case s.Timeout > MaxDuration:
		return "timeout", errLongTimeout
	}
	commands := s.commands()
	for _, part := range slices.Sorted(maps.Keys(commands)) {
		switch c := *commands[part]; {
		case !c.IsSet() && (c.Timeout != 0 || c.User != ""):
			return part, fmt.Errorf("%s has nothing to run; add run", part)
		case c.Timeout > MaxDuration:
			return part, errLongTimeout
		case checkCommand(c) != nil:
			return part, checkCommand(c)
		}
	}
	return "", nil
}

var errLongTimeout = errors.New("the timeout is too long; the most is a year (8760h)")

// StackWarnings are those of Warnings that are about the stack.
func (c Config) StackWarnings() (warnings []string) {
	if len(c.Stack.Resources()) == 0 || c.WitnessOnly {
		return nil
	}
	if h := c.Hooks; h.BecomeActive.IsSet() && !h.Restart.IsSet() && c.MaxRestart > 0 {
		warnings = append(warnings, c.Problem("hooks.become_active",
			"does not run again when a step is restarted; if the service needs it then, set hooks.restart, or max_restart: 0").String())
	}
	for _, check := range c.Health.Active.Flatten() {
		watches := func(s Step) bool {
			sameUnit := s.Kind == StepSystemd && strings.TrimSuffix(s.Unit, ".service") == strings.TrimSuffix(check.Systemd, ".service")
			return sameUnit || s.Kind == StepProcess && s.plainName() == check.Process
		}
		if i := slices.IndexFunc(c.Stack, watches); i >= 0 {
			warnings = append(warnings, c.Problem("health.active",
				"needs the step %s, which no standby runs, so no node can become fit; remove the check, since baton checks the step itself", c.Stack[i].Name).String())
		}
	}
	i := slices.IndexFunc(c.Stack, func(s Step) bool { return s.Traits.Storage })
	if i >= 0 && !c.hasProof() {
		warnings = append(warnings, c.StepProblem(c.Stack[i], "", "if it uses a shared disk, that may be mounted twice, which ruins it: "+
			"a successor only waits %s for a host that hangs; set fence.agents, hooks.trigger_fence or fence.watchdog.device", c.Fence.Wait).String())
	}
	if i >= 0 && len(c.Fence.Ports) > 0 {
		warnings = append(warnings, c.Problem("fence.ports",
			"the gate does not cover the disk of the step %s, so it does not shorten a successor's wait", c.Stack[i].Name).String())
	}
	return warnings
}
