package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/core"
	"baton/internal/record"
)

// arguments are parsed operands.
type arguments struct {
	nodes   []string
	hook    core.Hook
	span    time.Duration
	state   record.State
	off     bool
	count   int
	setting *setting
	value   string
}

func (s *Scenario) parseOperands(name string, operands []operand, words []string) (args arguments, err error) {
	if slices.Equal(operands, onNodes) && len(words) > 0 {
		if len(words) == 1 && words[0] == "nobody" {
			return args, nil
		}
		operands = slices.Repeat(onNode, len(words))
	}
	if len(words) != len(operands) {
		usage := append([]string{name}, namesOf(operands, func(o operand) string { return string(o) })...)
		return args, fmt.Errorf("write `%s`", strings.Join(usage, " "))
	}
	for i, word := range words {
		switch operands[i] {
		case aNode, aPeer, someNodes:
			_, err = s.node(word)
			args.nodes = append(args.nodes, word)
		case aHook:
			_, err = lookUp("hook", word, allHooks, func(h core.Hook) string { return string(h) })
			args.hook = core.Hook(word)
		case aSpan, aTime:
			args.span, err = parseSpan(word)
		case aCount:
			args.count, err = parseCount(word)
		case aState:
			known := states
			if name == "set" {
				known = requestedStates
			}
			_, err = lookUp("state", word, known, func(s record.State) string { return string(s) })
			args.state = record.State(word)
		case aSwitch:
			if args.off = word == "off"; !args.off && word != "on" {
				err = fmt.Errorf("%q is neither on nor off", word)
			}
		case aKey:
			if args.setting, _ = findSetting(word); !slices.Contains(reloadable, word) {
				err = unknown("setting to reload", word, reloadable)
			}
		case aValue:
			args.value, err = word, args.setting.parse(new(settings), word)
		}
		if err != nil {
			break
		}
	}
	return args, err
}
