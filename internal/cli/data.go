package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strconv"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/core"
	"baton/internal/store"
)

func dataCommand() *cli.Command {
	term := &cli.StringFlag{Name: "term", Usage: "write only during term `NUMBER`", DefaultText: "$BATON_TERM, or the term that this node holds"}
	anyVersion := &cli.BoolFlag{Name: "any-version", Usage: "read data that was written with another app_version"}
	return &cli.Command{
		Name:  "data",
		Usage: "keep small state that the active node hands to its standbys",
		Subcommands: []*cli.Command{{
			Name: "put", Usage: "set a key, on the active node; without VALUE, to standard input", ArgsUsage: "KEY [VALUE]",
			Flags: settingsFlags(term), Before: wantDataKey(2), Action: withGroup(runDataPut),
		}, {
			Name: "get", Usage: "print a value exactly as it was put; exit 1 if there is none", ArgsUsage: "KEY",
			Flags: settingsFlags(anyVersion), Before: wantDataKey(1), Action: withData(runDataGet),
		}, {
			Name: "list", Usage: "print the keys",
			Flags:  settingsFlags(anyVersion, &cli.BoolFlag{Name: "json", Usage: "print the sequence number and all values, in base64, as JSON"}),
			Action: withData(runDataList),
		}, {
			Name: "delete", Usage: "remove a key, on the active node", ArgsUsage: "KEY",
			Flags: settingsFlags(term), Before: wantDataKey(1), Action: withGroup(runDataDelete),
		}},
	}
}

// wantDataKey checks a command that takes a key and up to most arguments in all.
func wantDataKey(most int) cli.BeforeFunc {
	return func(c *cli.Context) error {
		if err := wantArgs(c, min(max(c.NArg(), 1), most)); err != nil {
			return err
		}
		if err := store.CheckDataKey(c.Args().First()); err != nil {
			return usageError{err}
		}
		return nil
	}
}

func runDataPut(c *cli.Context, g group) error {
	value := []byte(c.Args().Get(1))
	if c.NArg() == 1 {
		var err error
		// One byte over the limit is enough to be refused.
		if value, err = io.ReadAll(io.LimitReader(c.App.Reader, store.MaxDataValueBytes+1)); err != nil {
			return fmt.Errorf("cannot read the value from standard input: %w", err)
		}
	}
	return g.writeData(c, store.DataChange{Value: value})
}

func runDataDelete(c *cli.Context, g group) error {
	return g.writeData(c, store.DataChange{Delete: true})
}

func (g group) writeData(c *cli.Context, change store.DataChange) (err error) {
	if core.Hook(g.hook()) == core.DataChanged {
		return usageErrorf("data_changed must not change the data, or it would run for ever; do that in become_active")
	}
	if change.Term, err = g.writersTerm(c); err != nil {
		return err
	}
	change.Node, change.AppVersion, change.Key = g.Config.Node, g.Config.AppVersion, c.Args().First()
	ctx, cancel := context.WithTimeout(c.Context, 2*control.EtcdTimeout) // a read and a write
	defer cancel()
	return g.Store.WriteData(ctx, change)
}

// writersTerm returns the term that the caller says it acts in, or 0.
func (g group) writersTerm(c *cli.Context) (uint64, error) {
	source, text := "--term", c.String("term")
	if !c.IsSet("term") {
		source, text = "BATON_TERM", os.Getenv("BATON_TERM")
		if text == "" || cmp.Or(os.Getenv("BATON_SERVICE"), g.Config.Service) != g.Config.Service {
			return 0, nil // another service's term says nothing of this one's
		}
	}
	term, err := strconv.ParseUint(text, 10, 64)
	if err != nil || term == 0 {
		return 0, usageErrorf("%s needs a term's number, from 1 up, not %q", source, text)
	}
	return term, nil
}

// withData makes the Action of a command that reads the shared data.
func withData(action func(*cli.Context, *store.Data) error) cli.ActionFunc {
	return withService(func(c *cli.Context, g group) error {
		ctx, cancel := context.WithTimeout(c.Context, control.EtcdTimeout)
		defer cancel()
		d, err := g.Store.ReadData(ctx)
		if err != nil {
			return err
		}
		if err := d.CheckVersion(g.Config.AppVersion); err != nil && !c.Bool("any-version") {
			return fmt.Errorf("%w. To read it anyway, add --any-version", err)
		}
		return action(c, d)
	})
}

func runDataGet(c *cli.Context, d *store.Data) error {
	value, ok := d.Values[c.Args().First()]
	if !ok {
		return fmt.Errorf("there is no key %q; `baton data list` shows those there are", c.Args().First())
	}
	_, err := c.App.Writer.Write(value)
	return err
}

// dataListing is `baton data list --json`. Fields may be added, but none changed.
type dataListing struct {
	Seq        uint64            `json:"seq"`
	Term       uint64            `json:"term"`
	AppVersion string            `json:"app_version"`
	Values     map[string][]byte `json:"values"`
}

func runDataList(c *cli.Context, d *store.Data) error {
	if c.Bool("json") {
		return json.NewEncoder(c.App.Writer).Encode(dataListing{Seq: d.Seq, Term: d.Term, AppVersion: d.AppVersion, Values: d.Values})
	}
	for _, key := range slices.Sorted(maps.Keys(d.Values)) {
		if _, err := fmt.Fprintln(c.App.Writer, key); err != nil {
			return err
		}
	}
	return nil
}
