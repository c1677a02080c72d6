// The commands that describe baton itself.

package cli

import (
	"fmt"
	"runtime"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/sys/version"
)

func versionCommand() *cli.Command {
	return &cli.Command{
		Name:  "version",
		Usage: "print the version",
		Action: func(c *cli.Context) error {
			_, err := fmt.Fprintf(c.App.Writer, "baton %s (%s, %s/%s)\n", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
			return err
		},
	}
}

func manCommand() *cli.Command {
	return &cli.Command{
		Name:   "man",
		Usage:  "print the manual page, as roff",
		Hidden: true, // for packagers
		Action: func(c *cli.Context) error {
			spellOut(c.App.Commands, c.App.Name)
			page, err := c.App.ToManWithSection(8)
			if err == nil {
				_, err = fmt.Fprint(c.App.Writer, page)
			}
			return err
		},
	}
}

// spellOut moves arguments and descriptions into the fields that the page is made from.
func spellOut(commands []*cli.Command, path string) {
	for _, command := range commands {
		name := path + " " + command.Name
		if command.ArgsUsage != "" {
			command.UsageText = name + " " + command.ArgsUsage
		}
		if command.Description != "" {
			command.Usage += ". " + strings.NewReplacer("\n", " ", "<", `\<`).Replace(command.Description)
		}
		spellOut(command.Subcommands, name)
	}
}

var shells = []string{"bash", "zsh", "fish"}

func completionCommand() *cli.Command {
	return &cli.Command{
		Name:        "completion",
		Usage:       "print a shell's completion script",
		ArgsUsage:   strings.Join(shells, "|"),
		Description: "For example, in ~/.bashrc: source <(baton completion bash)",
		Action:      runCompletion,
	}
}

// The scripts list the commands and options themselves, rather than asking
// baton, so that pressing Tab can never run a half-typed command.
func runCompletion(c *cli.Context) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	var script string
	var err error
	switch shell := c.Args().First(); shell {
	case "bash":
		script = bashCompletion(c.App.VisibleCommands())
	case "zsh":
		script = "autoload -U +X bashcompinit && bashcompinit\n" + bashCompletion(c.App.VisibleCommands())
	case "fish":
		script, err = c.App.ToFishCompletion()
	default:
		err = usageErrorf("no completion for %q; choose one of %s", shell, strings.Join(shells, ", "))
	}
	if err == nil {
		_, err = fmt.Fprint(c.App.Writer, script)
	}
	return err
}

const bashTemplate = `_baton() {
	local i words='%s --config --help'
	case ${COMP_WORDS[COMP_CWORD-1]} in
	-c | --config) return ;;
	esac
	for ((i = 1; i < COMP_CWORD; i++)); do
		case ${COMP_WORDS[i]} in
%s		esac
	done
	COMPREPLY=($(compgen -W "$words" -- "${COMP_WORDS[COMP_CWORD]}"))
}
complete -o default -F _baton baton
`

func bashCompletion(commands []*cli.Command) string {
	var cases strings.Builder
	for _, command := range commands {
		words := commandNames(command.Subcommands)
		for word := range strings.FieldsSeq(command.ArgsUsage) {
			if strings.Contains(word, "|") { // a choice, such as on|off
				words = append(words, strings.Split(word, "|")...)
			}
		}
		for _, name := range flagNames(allFlags(command)) {
			words = append(words, "--"+name)
		}
		slices.Sort(words)
		fmt.Fprintf(&cases, "\t\t%s) words='%s'; break ;;\n", command.Name, strings.Join(slices.Compact(words), " "))
	}
	return fmt.Sprintf(bashTemplate, strings.Join(commandNames(commands), " "), cases.String())
}
