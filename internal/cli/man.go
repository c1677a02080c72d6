package cli

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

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
