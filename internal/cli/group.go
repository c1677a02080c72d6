package cli

import (
	"os"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/store"
)

// group is a command's connection to a service's records.
type group struct{ *control.Group }

// withGroup makes the Action of a command that acts on the group through etcd.
func withGroup(action func(*cli.Context, group) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		cfg, err := loadConfig(c)
		if err != nil {
			return err
		}
		client, err := store.Dial(cfg.Etcd, nil)
		if err != nil {
			return usageError{err}
		}
		defer client.Close()
		g := group{control.New(cfg, client)}
		if err := g.setTimeout(c); err != nil {
			return err
		}
		return action(c, g)
	}
}

// withService is withGroup for a command about a service that must exist.
func withService(action func(*cli.Context, group) error) cli.ActionFunc {
	return withGroup(func(c *cli.Context, g group) error {
		if _, err := g.Records(c.Context); err != nil {
			return err
		}
		return action(c, g)
	})
}

// hook returns the hook of this service that the command was called from, or "".
func (g group) hook() string {
	if os.Getenv("BATON_SERVICE") != g.Config.Service {
		return ""
	}
	return os.Getenv("BATON_HOOK")
}
