package config

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"

	"go.yaml.in/yaml/v3"

	"baton/hooks"
)

// stackRow compares stacks as they are written, so that a step which has only moved to another line has not changed.
func stackRow() key {
	k := row("stack", onReload, codec[Stack]{shape: stackShape, parse: parseStack, show: showStack}, func(c *Config) *Stack { return &c.Stack })
	k.equal = func(a, b *Config) bool { return oneLine(showStack(a.Stack)) == oneLine(showStack(b.Stack)) }
	return k
}

var stepParts = []string{"systemd", "process", "ocf", "params", "start", "stop", "check", "name", "timeout", "user"}

// kindOf has the parts that tell a step's kind.
var kindOf = map[string]StepKind{
	"systemd": StepSystemd, "process": StepProcess, "ocf": StepOCF, "params": StepOCF,
	"start": StepCommand, "stop": StepCommand, "check": StepCommand,
}

const stepForms = "address, {systemd: UNIT}, {process: COMMAND}, {ocf: PROVIDER:TYPE} or {start: COMMAND, stop: COMMAND}"

func parseStack(n *yaml.Node, _ Stack) (Stack, error) {
	switch {
	case n == nil || n.Kind != yaml.SequenceNode:
		return nil, errors.New("expected a list of steps, each on a line that starts with a dash, such as `- systemd: nginx`")
	case len(n.Content) > MaxSteps:
		return nil, fmt.Errorf("the list is longer than the limit of %d steps", MaxSteps)
	}
	var steps Stack
	var errs []error
	for _, item := range n.Content {
		step, err := parseStep(item)
		steps, errs = append(steps, step), append(errs, atLine(item, err))
	}
	return steps, errors.Join(errs...)
}

// parseStep never quotes a value that may be a command or a parameter, since those may hold a password.
func parseStep(n *yaml.Node) (Step, error) {
	step := Step{Lines: map[string]int{"": n.Line}}
	if n.Kind == yaml.ScalarNode && strings.TrimSpace(n.Value) == string(StepAddress) {
		step.Kind = StepAddress
		return step, nil
	}
	if n.Kind != yaml.MappingNode {
		return step, errors.New("this is no step; write " + stepForms)
	}
	var errs []error
	for name, value := range pairs(n) {
		errs = append(errs, atLine(name, step.setPart(strings.TrimSpace(name.Value), name.Line, value)))
	}
	return step, errors.Join(errs...)
}

func (s *Step) setPart(part string, line int, value *yaml.Node) (err error) {
	_, twice := s.Lines[part]
	switch kind := kindOf[part]; {
	case part == string(StepAddress):
		return errors.New("address takes no value; write `- address`, and list the addresses in vip.addresses")
	case !slices.Contains(stepParts, part):
		word := keyWord(part)
		return fmt.Errorf("unknown key %s%s A step takes %s", quote(word), Suggest(word, stepParts), strings.Join(stepParts, ", "))
	case twice:
		return fmt.Errorf("%s is given twice; start each step with a dash", part)
	case isNull(value) || value.Kind == yaml.ScalarNode && strings.TrimSpace(value.Value) == "":
		return fmt.Errorf("%s has no value; give one or remove it", part)
	case kind != "" && s.Kind != "" && kind != s.Kind:
		return fmt.Errorf("%s does not belong in a step of the kind %s; start each step with a dash", part, s.Kind)
	case kind != "":
		s.Kind = kind
	}
	s.Lines[part] = line
	switch part {
	case "systemd":
		s.Unit, err = text.parse(value, "")
	case "process":
		s.Process, err = parseRun(value)
	case "ocf":
		s.Agent, err = parseOCFAgent(value)
	case "params":
		err = s.setParams(value)
	case "start", "stop", "check":
		*s.commands()[part], err = parseCommand(value, hooks.Command{})
	case "name":
		s.Name, err = text.parse(value, "")
	case "user":
		s.User, err = text.parse(value, "")
	case "timeout":
		s.Timeout, err = positiveDuration.parse(value, 0)
	}
	return err
}

// keyWord cuts the value off a key such as "password=secret".
func keyWord(key string) string {
	if end := strings.IndexAny(key, ":= "); end >= 0 {
		return key[:end+1] + "..."
	}
	return key
}

func parseOCFAgent(n *yaml.Node) (Agent, error) {
	s, err := text.parse(n, "")
	if err != nil {
		return Agent{}, err
	}
	words := strings.Split(s, ":")
	if len(words) == 3 && words[0] == "ocf" { // as Pacemaker writes it
		words = words[1:]
	}
	if len(words) != 2 || CheckName(words[0]) != nil || CheckName(words[1]) != nil {
		return Agent{}, fmt.Errorf("%s is not an agent's name; write PROVIDER:TYPE, such as heartbeat:Filesystem", quote(s))
	}
	return Agent{Provider: words[0], Type: words[1]}, nil
}

var paramName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[A-Za-z_][\w.-]{0,127}$`) })

func (s *Step) setParams(n *yaml.Node) error {
	switch {
	case n.Kind != yaml.MappingNode:
		return errors.New("params needs names and values, such as {directory: /srv/www, fstype: ext4}")
	case len(n.Content) > 2*MaxParams:
		return fmt.Errorf("more than the limit of %d parameters", MaxParams)
	}
	s.Params = map[string]string{}
	var errs []error
	for key, node := range pairs(n) {
		name := strings.TrimSpace(key.Value)
		value, err := scalarText(node)
		switch _, twice := s.Params[name]; {
		case !paramName().MatchString(name):
			err = fmt.Errorf("%s is not a parameter's name; write NAME: VALUE, with a space after the colon", quote(keyWord(name)))
		case twice:
			err = fmt.Errorf("the parameter %s is given twice; remove one", name)
		case isNull(node):
			err = fmt.Errorf(`the parameter %s has no value; give one, write "", or remove it`, name)
		}
		s.Params[name], s.Lines["params."+name] = value, key.Line
		errs = append(errs, atLine(key, err))
	}
	return errors.Join(errs...)
}

func showStack(steps Stack) *yaml.Node {
	n := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
	for _, step := range steps.written() {
		n.Content = append(n.Content, showStep(step))
	}
	return n
}

func showStep(s Step) *yaml.Node {
	n := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
	add := func(given bool, part string, value *yaml.Node) {
		if given {
			n.Content = append(n.Content, scalarNode(part), value)
		}
	}
	if s.Kind == StepAddress {
		return scalarNode(string(StepAddress))
	}
	params := &yaml.Node{Kind: yaml.MappingNode, Style: yaml.FlowStyle}
	for _, name := range slices.Sorted(maps.Keys(s.Params)) {
		params.Content = append(params.Content, scalarNode(name), quotedNode(s.Params[name]))
	}
	add(true, "name", quotedNode(s.Name))
	add(s.Unit != "", "systemd", quotedNode(s.Unit))
	add(s.Process.Shell != "", "process", quotedNode(s.Process.Shell))
	add(len(s.Process.Argv) > 0, "process", endpointList.show(s.Process.Argv))
	add(s.Kind == StepOCF, "ocf", quotedNode(s.Agent.String()))
	add(len(s.Params) > 0, "params", params)
	add(s.Start.IsSet(), "start", showCommand(s.Start))
	add(s.Stop.IsSet(), "stop", showCommand(s.Stop))
	add(s.Check.IsSet(), "check", showCommand(s.Check))
	add(s.User != "", "user", quotedNode(s.User))
	add(s.Timeout != 0, "timeout", duration.show(s.Timeout))
	return n
}

// masked returns a copy without the secrets among the parameters.
func (steps Stack) masked() Stack {
	steps = slices.Clone(steps)
	for i := range steps {
		params := maps.Clone(steps[i].Params)
		for name, value := range params {
			params[name] = Step{Params: map[string]string{name: value}}.Hide(value)
		}
		steps[i].Params = params
	}
	return steps
}
