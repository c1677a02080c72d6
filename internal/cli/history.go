package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/status"
	"baton/internal/store"
)

func historyCommand() *cli.Command {
	return &cli.Command{
		Name:  "history",
		Usage: "show past terms: who, why, and how long nobody served",
		Description: fmt.Sprintf("Lists the last %d terms and the current one. GAP BEFORE is how long nobody had served; "+
			"~ marks an estimate from two hosts' clocks. Changes that came over HTTP follow, each with its sender.", store.HistoryLength),
		Flags:  settingsFlags(&cli.BoolFlag{Name: "json", Usage: "print JSON"}),
		Action: withService(runHistory),
	}
}

func runHistory(c *cli.Context, g group) error {
	ctx, cancel := context.WithTimeout(c.Context, control.EtcdTimeout)
	defer cancel()
	terms, unreadable, err := g.Store.History(ctx)
	if err != nil {
		return err
	}
	if unreadable > 0 {
		printWarnings(c, []string{fmt.Sprintf("%d of the terms are damaged or from a later release, and are left out", unreadable)})
	}
	requests, err := g.Store.Requests(ctx)
	if err != nil {
		return err
	}
	history := status.History(terms)
	status.AddRequests(history, requests)
	return printReport(c, history, func() string {
		return status.HistoryText(history, time.Local) + status.RequestsText(requests, time.Local)
	})
}
