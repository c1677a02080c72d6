// Package cli is baton's command line. It parses, prints and chooses the exit status.
// The rules of an operator's actions are in package control.
package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/sys/pid1"
)

const (
	exitDone   = 0
	exitFailed = 1 // or refused
	exitUsage  = 2 // or bad configuration
)

// commands makes every command afresh, because urfave/cli changes what it runs. Help lists them in this order.
//
// A command that has no ArgsUsage takes no arguments. Its Action writes to c.App.Writer and returns an error
// rather than exiting: a usageError or config.Problems exits 2, an exitStatus as it says, any other 1.
func commands() []*cli.Command {
	return complete([]*cli.Command{
		certsCommand(), checkCommand(), completionCommand(), dataCommand(), demoCommand(), etcdCommand(),
		fenceCommand(), historyCommand(), importCommand(), initCommand(), leaderCommand(), maintenanceCommand(), manCommand(), pauseCommand(),
		pingCommand(), planCommand(), postgresqlCommand(), rebalanceCommand(), removeCommand(), resumeCommand(), runCommand(), setCommand(),
		simulateCommand(), statusCommand(), switchoverCommand(), versionCommand(),
	})
}

// usageError is a mistake on the command line.
type usageError struct{ error }

func usageErrorf(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// exitStatus ends a command that has already said all there is to say.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// Main runs the command line args, as in os.Args, and returns the exit status.
func Main(args []string) int {
	if command, _ := findCommand(commands(), args[1:]); command != nil && command.Name == "run" {
		pid1.Run()
	}
	return execute(context.Background(), args, os.Stdout, os.Stderr)
}

func execute(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	app := newApp(stdout, stderr)
	ordered, err := reorder(app.Commands, args[1:])
	if err == nil {
		err = app.RunContext(ctx, append([]string{app.Name}, ordered...))
	}
	if err == nil {
		return exitDone
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(stderr, "baton:", line)
	}
	refusal, _ := errors.AsType[control.Error](err)
	if errors.As(err, new(usageError)) || errors.As(err, new(control.BadArgument)) || errors.As(err, new(config.Problems)) || refusal.Kind == control.Unconfirmed {
		return exitUsage
	}
	return exitFailed
}

func newApp(stdout, stderr io.Writer) *cli.App {
	return &cli.App{
		Name:                      "baton",
		HelpName:                  "baton",
		Usage:                     "keep a service and its floating address on one healthy host",
		UsageText:                 "baton COMMAND [ARGUMENTS] [-c FILE] [OPTIONS]",
		Description:               "Options may come before or after the command. Exit status: 0 done, 1 failed or refused, 2 bad usage or configuration.",
		Flags:                     []cli.Flag{configFlag()},
		Commands:                  commands(),
		Writer:                    stdout,
		ErrWriter:                 stderr,
		HideVersion:               true,
		DisableSliceFlagSeparator: true, // a --set value may contain commas
		ExitErrHandler:            func(*cli.Context, error) {},
		Action: func(c *cli.Context) error {
			c.App.Writer = stderr
			return cmp.Or[error](cli.ShowAppHelp(c), exitStatus(exitUsage))
		},
	}
}

// complete gives commands what all have in common.
func complete(commands []*cli.Command) []*cli.Command {
	for _, command := range commands {
		command.HideHelpCommand = true // or a node called "h" or "help" could not be named
		command.OnUsageError = func(c *cli.Context, err error, _ bool) error {
			return usageErrorf("%v; see `%s --help`", err, c.Command.HelpName)
		}
		if findFlag(command.Flags, "config") == nil {
			ignored := configFlag() // so that alias baton='baton -c FILE' works throughout
			ignored.Hidden = true
			command.Flags = append(command.Flags, ignored)
		}
		complete(command.Subcommands)
	}
	return commands
}

// wantArgs checks the number of arguments against the command's ArgsUsage.
func wantArgs(c *cli.Context, n int) error {
	if c.NArg() != n {
		return usageErrorf("usage: %s %s", c.Command.HelpName, c.Command.ArgsUsage)
	}
	return nil
}

// wantChoice is wantArgs for a command whose last argument is one of a few words.
func wantChoice(c *cli.Context, n int, choices ...string) error {
	if err := wantArgs(c, n); err != nil {
		return err
	}
	if word := c.Args().Get(n - 1); !slices.Contains(choices, word) {
		return usageErrorf("%q is not one of %s; usage: %s %s", word, strings.Join(choices, ", "), c.Command.HelpName, c.Command.ArgsUsage)
	}
	return nil
}
