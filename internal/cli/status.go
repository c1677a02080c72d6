package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/daemon/web"
	"baton/internal/etcdadmin"
	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/internal/store"
	"baton/lease"
)

func statusCommand() *cli.Command {
	return &cli.Command{
		Name:        "status",
		Usage:       "show who is active, every member, and why when nobody is",
		Description: "If etcd cannot be read, shows what the baton on this host knows, and exits 1.",
		Flags: settingsFlags(
			&cli.BoolFlag{Name: "all", Usage: "show every service under etcd.prefix, and each node's load"},
			&cli.BoolFlag{Name: "json", Usage: "print JSON"},
			&cli.BoolFlag{Name: "watch", Usage: "keep showing changes; with --json, one document a line"},
		),
		Action: func(c *cli.Context) error {
			if c.Bool("all") {
				return runStatusAll(c)
			}
			return withGroup(runStatus)(c)
		},
	}
}

func runStatus(c *cli.Context, g group) error {
	if c.Bool("watch") {
		return watchStatus(c, g)
	}
	s, err := g.Read(c.Context)
	if err != nil {
		report, err := g.localView(c.Context, err)
		if report != nil {
			err = errors.Join(err, printStatus(c, *report))
		}
		return err
	}
	if err := g.Exists(c.Context, s); err != nil {
		return err
	}
	report := status.Build(g.Config.Service, s)
	report.SetEtcd(g.probe(c.Context))
	return printStatus(c, report)
}

func printStatus(c *cli.Context, report status.Report) error {
	return printReport(c, report, func() string { return statusText(report, c.String("service")) })
}

// statusText takes the service that --service named, if any. A command that is typed without it may act on another.
func statusText(report status.Report, named string) string {
	text := report.Text()
	if named != "" && strings.Contains(text, "`baton ") {
		text += "\nAdd `--service " + named + "` to each command above.\n"
	}
	return text
}

// document is what status and history print as JSON.
type document interface {
	pool.Report | status.Report | []status.Term | status.DatabaseSettings
}

// printReport prints the report for --json, and otherwise its text.
func printReport[T document](c *cli.Context, report T, text func() string) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, report, "  ")
	}
	_, err := io.WriteString(c.App.Writer, text())
	return err
}

func printJSON[T document](w io.Writer, report T, indent string) error {
	out := json.NewEncoder(w)
	out.SetEscapeHTML(false)
	out.SetIndent("", indent)
	return out.Encode(report)
}

// localView stands in for a read that failed. It returns the view of this
// host's baton, or nil, and in either case the failure to report.
func (g group) localView(ctx context.Context, failure error) (*status.Report, error) {
	if !errors.Is(failure, lease.ErrUnreachable) { // which names the endpoints itself
		failure = fmt.Errorf("%w (tried %s)", failure, strings.Join(g.Config.Etcd.Endpoints, ", "))
	}
	report, err := web.AskLocal(ctx, g.Config)
	if err != nil {
		return nil, fmt.Errorf("%w\nthere is no local view either: %w", failure, err)
	}
	report.SetEtcd(g.probe(ctx))
	return &report, fmt.Errorf("%w\nthe status shown is only the local view of %s", failure, g.Config.Node)
}

// probe asks each endpoint and member of etcd how it is.
func (g group) probe(ctx context.Context) status.Etcd {
	ctx, cancel := context.WithTimeout(ctx, status.SurveyTime)
	defer cancel()
	endpoints := make(chan []etcdadmin.EndpointStatus, 1)
	go func() { endpoints <- store.Admin(g.Client).Probe(ctx) }()
	etcd := status.EtcdOf(store.Quorum(ctx, g.Client, g.Config.Etcd))
	for _, endpoint := range <-endpoints {
		etcd.Endpoints++
		if fault := control.AlarmFault(endpoint.Alarms); fault != nil {
			etcd.Alarm = cmp.Or(etcd.Alarm, fault.Error())
		} else if endpoint.Err != nil {
			etcd.Failing = append(etcd.Failing, endpoint.Endpoint)
		}
	}
	slices.Sort(etcd.Failing)
	return etcd
}
