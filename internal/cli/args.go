package cli

import (
	"cmp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
)

// reorder rewrites args as "command flags -- arguments". urfave/cli stops
// reading flags at the first argument, and ties each to one side of the command.
func reorder(commands []*cli.Command, args []string) ([]string, error) {
	if words := split(allFlags(commands...), args).arguments; len(words) > 0 && (args[words[0]] == "help" || args[words[0]] == "h") {
		args = slices.Replace(slices.Clone(args), words[0], words[0]+1, "--help")
	}
	command, at := findCommand(commands, args)
	if command == nil {
		return withoutCommand(commands, args)
	}
	var path []string
	for {
		path, args = append(path, command.Name), slices.Delete(slices.Clone(args), at, at+1)
		sub, subAt := findCommand(command.Subcommands, args)
		if sub == nil {
			break
		}
		command, at = sub, subAt
	}
	name := "baton " + strings.Join(path, " ")
	line := split(command.Flags, args)
	switch {
	case line.help:
		return append(path, "--help"), nil
	case line.unknown != "":
		return nil, usageErrorf("%s has no option %q%s See `%s --help`", name, line.unknown, suggestOption(command, line.unknown), name)
	case line.incomplete != "":
		return nil, usageErrorf("%s needs a value; see `%s --help`", line.incomplete, name)
	case len(command.Subcommands) > 0 && command.Action == nil:
		return nil, usageErrorf("%s needs one of: %s", name, strings.Join(commandNames(command.Subcommands), ", "))
	case len(line.arguments) > 0 && command.ArgsUsage == "":
		return nil, usageErrorf("%s takes no arguments%s See `%s --help`", name, suggestForArgument(command, name, args[line.arguments[0]]), name)
	}
	ordered := append(append(path, line.flags...), "--")
	for _, i := range line.arguments {
		ordered = append(ordered, args[i])
	}
	return ordered, nil
}

func withoutCommand(commands []*cli.Command, args []string) ([]string, error) {
	line := split(allFlags(commands...), args)
	switch {
	case len(line.arguments) > 0:
		word := args[line.arguments[0]]
		return nil, usageErrorf("unknown command %q%s `baton --help` lists the commands", word, suggestCommand(commands, word))
	case line.help:
		return []string{"--help"}, nil
	case line.unknown == "--version", line.unknown == "-v", line.unknown == "-V":
		return []string{"version"}, nil
	}
	return nil, nil
}

// findCommand returns the command that the first argument names, and its index.
// Which word that is depends on the flags that take a value, so each command
// is tried with its own, and then with everyone's, for the sake of the error.
func findCommand(commands []*cli.Command, args []string) (*cli.Command, int) {
	for _, others := range [][]cli.Flag{nil, allFlags(commands...)} {
		for _, command := range commands {
			line := split(append(allFlags(command), others...), args)
			if len(line.arguments) > 0 && command.HasName(args[line.arguments[0]]) {
				// The word may be the value of an option that this command lacks.
				if at := line.arguments[0]; others != nil || split(allFlags(command), args[:at]).unknown == "" {
					return command, at
				}
			}
		}
	}
	return nil, 0
}

type commandLine struct {
	flags      []string // each as --name or --name=value
	arguments  []int    // indices
	help       bool
	unknown    string // the first option that is not known, without its value
	incomplete string // an option that lacks its value
}

func split(flags []cli.Flag, args []string) commandLine {
	var line commandLine
	onlyArguments := false
	for i := 0; i < len(args); i++ {
		if onlyArguments || args[i] == "-" || !strings.HasPrefix(args[i], "-") {
			line.arguments = append(line.arguments, i)
			continue
		}
		typed, value, hasValue := strings.Cut(args[i], "=")
		name := strings.TrimLeft(typed, "-")
		switch flag := findFlag(flags, name); {
		case args[i] == "--":
			onlyArguments = true
		case name == "h" || name == "help":
			line.help = true
		case flag == nil:
			line.unknown = cmp.Or(line.unknown, typed)
		case hasValue:
			line.flags = append(line.flags, "--"+flag.Names()[0]+"="+value)
		case !takesValue(flag):
			line.flags = append(line.flags, "--"+flag.Names()[0])
		case i+1 == len(args):
			line.incomplete = typed
		default:
			i++
			line.flags = append(line.flags, "--"+flag.Names()[0]+"="+args[i])
		}
	}
	return line
}

func takesValue(flag cli.Flag) bool {
	f, ok := flag.(cli.DocGenerationFlag)
	return ok && f.TakesValue()
}

func findFlag(flags []cli.Flag, name string) cli.Flag {
	for _, flag := range flags {
		if slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}

func allFlags(commands ...*cli.Command) []cli.Flag {
	var flags []cli.Flag
	for _, command := range commands {
		flags = slices.Concat(flags, command.Flags, allFlags(command.Subcommands...))
	}
	return flags
}

func flagNames(flags []cli.Flag) []string {
	var names []string
	for _, flag := range flags {
		if name := flag.Names()[0]; name != "help" {
			names = append(names, name)
		}
	}
	return append(names, "help")
}

func commandNames(commands []*cli.Command) []string {
	var names []string
	for _, command := range commands {
		if !command.Hidden {
			names = append(names, command.Name)
		}
	}
	return names
}
