package cli

import (
	"fmt"
	"log/slog"

	"github.com/urfave/cli/v2"

	"baton/internal/resource/kinds"
	"baton/internal/resource/postgresql"
)

func postgresqlCommand() *cli.Command {
	return &cli.Command{
		Name:  "postgresql",
		Usage: "set up and manage the built-in PostgreSQL driver",
		Subcommands: append([]*cli.Command{{
			Name:  "init",
			Usage: "make the group's database on this node, or adopt the one in postgresql.data_dir",
			Description: "Run it once, on one node, before baton runs there. The other nodes copy the database by themselves. " +
				"It starts nothing, and deletes nothing.",
			Flags:  settingsFlags(),
			Action: runPostgreSQLInit,
		}}, postgresqlGroupCommands()...),
	}
}

func runPostgreSQLInit(c *cli.Context) error {
	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	if !cfg.RunsPostgreSQL() {
		return usageErrorf("this node runs no database; set postgresql.data_dir, and run this on a node that is not witness_only")
	}
	if cfg, err = kinds.Resolve(c.Context, cfg); err != nil {
		return err
	}
	site := kinds.SiteOf(cfg, "init")
	site.Output, site.Log = slog.LevelDebug, func(level slog.Level, text string) {
		if level >= slog.LevelWarn {
			printWarnings(c, []string{text})
		}
	}
	origin, err := postgresql.Init(c.Context, site.Host(cfg.Stack[0]))
	if err != nil {
		return err
	}
	said := map[postgresql.Origin]string{
		postgresql.Created: "made a database in %s", postgresql.Adopted: "adopted the database in %s", postgresql.Known: "%s is the group's database already",
	}
	fmt.Fprintf(c.App.Writer, said[origin]+"; start baton on every node\n", cfg.PostgreSQL.DataDir)
	return nil
}
