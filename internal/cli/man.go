package cli

import (
	"fmt"

	"github.com/urfave/cli/v2"
)

func init() {
	register(func() *cli.Command {
		return &cli.Command{
			Name:   "man",
			Usage:  "print the manual page, as roff",
			Hidden: true, // for packagers
			Action: func(c *cli.Context) error {
				page, err := c.App.ToManWithSection(8)
				if err == nil {
					_, err = fmt.Fprint(c.App.Writer, page)
				}
				return err
			},
		}
	})
}
