package cli

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/daemon/folder"
)

func configFlag() *cli.StringFlag {
	return &cli.StringFlag{
		Name: "config", Aliases: []string{"c"}, TakesFile: true,
		Usage:       "read the settings from `FILE`, or from a folder with a file for each service",
		DefaultText: "$BATON_CONFIG, or " + config.DefaultFile,
	}
}

// settingsFlags returns a command's own flags, then those that loadConfig reads.
func settingsFlags(own ...cli.Flag) []cli.Flag {
	return append(own,
		configFlag(),
		&cli.StringFlag{Name: "node", Usage: "this node's `NAME`", DefaultText: "the host name"},
		&cli.StringFlag{Name: "service", Usage: "the service's `NAME`"},
		&cli.StringFlag{Name: "endpoints", Usage: "etcd's endpoints, as a comma-separated `LIST`"},
		&cli.StringSliceFlag{Name: "set", Usage: "override any setting, as `KEY=VALUE`; may be repeated", KeepSpace: true},
	)
}

// needsOf returns the settings that a command such as "baton status" relies on, or none if all must be sound.
// An operator must be able to look and steer with a file that someone has half edited.
func needsOf(command string) []string {
	name, sub, _ := strings.Cut(strings.TrimPrefix(command, "baton "), " ")
	switch {
	case name == "ping":
		return []string{"service", "node", "run_dir"}
	case name == "data":
		return []string{"service", "etcd", "node", "app_version"}
	case name == "etcd":
		return []string{"service", "etcd", "node", "run_dir"}
	case name == "postgresql" && sub != "init", slices.Contains([]string{
		"status", "leader", "history", "plan", "switchover", "maintenance", "set", "pause", "resume", "fence", "remove", "rebalance",
	}, name):
		return []string{"service", "etcd"}
	}
	return nil
}

// sources returns where the settings come from. Loading them again is a reload.
func sources(c *cli.Context) (config.Sources, error) {
	src := config.Sources{File: c.String("config"), Environ: os.Environ(), Needs: needsOf(c.Command.HelpName)}
	// An unset shell variable must not select another service or node.
	for _, name := range []string{"config", "node", "service", "endpoints"} {
		if c.IsSet(name) && strings.TrimSpace(c.String(name)) == "" {
			return src, usageErrorf("--%s is empty; give a value or leave the option out", name)
		}
	}
	for _, pair := range c.StringSlice("set") {
		key, value, ok := strings.Cut(pair, "=")
		if !ok {
			return src, usageErrorf("--set needs KEY=VALUE, such as --set lease_ttl=10s")
		}
		src.Flags = append(src.Flags, config.Flag{Name: "--set", Key: strings.TrimSpace(key), Value: value})
	}
	for _, f := range []struct{ name, key string }{{"node", "node"}, {"service", "service"}, {"endpoints", "etcd.endpoints"}} {
		if c.IsSet(f.name) {
			src.Flags = append(src.Flags, config.Flag{Name: "--" + f.name, Key: f.key, Value: c.String(f.name)})
		}
	}
	return src, nil
}

// loadConfig loads the settings of a command that has settingsFlags. It checks
// nothing on this host, so it works from any machine.
func loadConfig(c *cli.Context) (config.Config, error) {
	src, err := sources(c)
	if err != nil {
		return config.Config{}, err
	}
	var cfg config.Config
	if folder, ok := folder.Open(src); ok {
		cfg, err = serviceInFolder(folder, cmp.Or(c.String("service"), folder.Selected))
	} else {
		cfg, err = config.Load(src)
	}
	printOverlooked(c, cfg)
	return cfg, err
}

// printOverlooked warns of the faults that this command can do without.
func printOverlooked(c *cli.Context, configs ...config.Config) {
	var all config.Problems
	for i := range configs {
		all = append(all, configs[i].Overlooked...)
	}
	if len(all) > 0 {
		printWarnings(c, append(strings.Split(all.Error(), "\n"), "this command goes on, but baton will not start or reload until that is mended"))
	}
}

func printWarnings(c *cli.Context, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(c.App.ErrWriter, "baton: warning:", warning)
	}
}
