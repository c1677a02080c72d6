package cli

import (
	"cmp"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"baton/internal/control"
	"baton/internal/etcdadmin"
	"baton/internal/etcdmember"
	"baton/internal/store"
)

func etcdCommand() *cli.Command {
	return &cli.Command{
		Name:  "etcd",
		Usage: "list etcd's members, or save its data; grow, shrink, mend or recover the embedded cluster",
		Subcommands: []*cli.Command{{
			Name:   "members",
			Usage:  "list etcd's members and how they are; exit 1 unless all serve and vote",
			Flags:  settingsFlags(),
			Action: withGroup(runEtcdMembers),
		}, {
			Name:      "add",
			Usage:     "let a node join the embedded cluster",
			ArgsUsage: "NODE ADDRESS",
			Description: "ADDRESS is HOST or HOST:PORT, as in etcd.embedded.members. The new member has no vote until it has started and caught up, " +
				"so it cannot cost the majority. Members join one at a time. It is safe to run this again.",
			Flags: settingsFlags(),
			Action: changeMembers(2, func(c *cli.Context, g group) (control.Result, error) {
				return g.AddEtcdMember(c.Context, c.Args().First(), c.Args().Get(1))
			}),
		}, {
			Name:        "remove",
			Usage:       "take a member, dead or alive, out of the embedded cluster",
			ArgsUsage:   "NODE",
			Description: "Refused if the rest would have no majority. The node goes on as a client of the others.",
			Flags:       settingsFlags(),
			Action: changeMembers(1, func(c *cli.Context, g group) (control.Result, error) {
				return g.RemoveEtcdMember(c.Context, c.Args().First())
			}),
		}, {
			Name:        "replace",
			Usage:       "let a member that has lost its data, or its host, join afresh",
			ArgsUsage:   "NODE",
			Description: "The new member gets the address that etcd.embedded.members gives now. It is safe to run this again.",
			Flags:       settingsFlags(),
			Action: changeMembers(1, func(c *cli.Context, g group) (control.Result, error) {
				return g.ReplaceEtcdMember(c.Context, c.Args().First())
			}),
		}, {
			Name:        "snapshot",
			Usage:       "save all of etcd's data in a new file",
			ArgsUsage:   "FILE",
			Description: "The file has etcd's own format, and at most 512 MiB. `baton etcd recover --from FILE` restores an embedded cluster from it.",
			Flags:       settingsFlags(),
			Before:      func(c *cli.Context) error { return wantArgs(c, 1) },
			Action:      withGroup(runEtcdSnapshot),
		}, {
			Name:  "recover",
			Usage: "after the loss of a majority, make this host's member the only one of a new cluster",
			Description: "Run it on a member that is left, as root or as baton's user, and leave baton running. Term numbers, the in-sync set, the history and " +
				"the shared data are kept. Without --confirm it changes nothing, and shows what it would keep and what you would vouch for.",
			Flags: settingsFlags(
				&cli.BoolFlag{Name: "confirm", Usage: "you vouch for what the command lists without this option"},
				&cli.StringFlag{Name: "from", TakesFile: true, Usage: "start from the snapshot in `FILE`", DefaultText: "this member's own data"},
				&cli.BoolFlag{Name: "paused", Usage: "start every service paused, so that no node is promoted until you resume it"},
			),
			Action: withGroup(runEtcdRecover),
		}},
	}
}

func changeMembers(args int, change func(*cli.Context, group) (control.Result, error)) cli.ActionFunc {
	return withGroup(func(c *cli.Context, g group) error {
		if err := wantArgs(c, args); err != nil {
			return err
		}
		result, err := change(c, g)
		if err == nil {
			_, err = fmt.Fprintln(c.App.Writer, result.Text)
		}
		return err
	})
}

// probeMember asks a member at the address that the cluster has for it, which the settings may lack.
func (g group) probeMember(c *cli.Context, m etcdadmin.Member) etcdadmin.EndpointStatus {
	settings := g.Config.Etcd
	settings.Endpoints = strings.Split(m.ClientURL, ",")[:1]
	client, err := store.Dial(settings, nil)
	if err != nil {
		return etcdadmin.EndpointStatus{Err: err}
	}
	defer client.Close()
	return store.Admin(client).Probe(c.Context)[0]
}

// memberState also reports whether the member serves and votes.
func (g group) memberState(c *cli.Context, m etcdadmin.MemberState) (state string, whole bool) {
	switch {
	case m.ClientURL == "":
		return "waiting for its first start", false
	case m.Fault != nil:
		return "down: " + m.Fault.Error(), false
	case m.Learner:
		return "catching up, with no vote yet", false
	}
	switch status := g.probeMember(c, m.Member); {
	case !status.Reachable: // but an endpoint leads to it
		return "serving", true
	case endpointFault(status) != nil:
		return "down: " + endpointFault(status).Error(), false
	case status.IsLeader:
		return "leader", true
	case status.Version == "": // only root is told who leads
		return "serving", true
	}
	return "follower", true
}

func runEtcdMembers(c *cli.Context, g group) error {
	q, err := g.EtcdMembers(c.Context)
	if len(q.Members) == 0 {
		return err
	}
	table := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tPEER URL\tSTATE")
	for _, m := range q.Members {
		state, whole := g.memberState(c, m)
		if !whole {
			err = cmp.Or[error](err, exitStatus(exitFailed))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", control.Clean(cmp.Or(m.Name, "?")), control.Clean(m.PeerURL), control.Clean(state))
	}
	return cmp.Or(table.Flush(), err)
}

func runEtcdSnapshot(c *cli.Context, g group) error {
	file := c.Args().First()
	if file == "" {
		return usageErrorf("FILE is empty; name a new file")
	}
	revision, err := etcdmember.SaveSnapshot(c.Context, g.Client, file)
	if err == nil {
		_, err = fmt.Fprintf(c.App.Writer, "saved revision %d in %s; keep it as secret as a password, and on another host\n", revision, file)
	}
	return err
}

func runEtcdRecover(c *cli.Context, g group) error {
	switch {
	case len(g.Config.Etcd.Embedded.Members) == 0:
		return control.ErrNotEmbedded
	case c.IsSet("from") && c.String("from") == "":
		return usageErrorf("--from is empty; name a snapshot or leave the option out")
	}
	plan, err := etcdmember.PlanRecovery(c.Context, g.Config, g.Client, c.String("from"), c.Bool("paused"))
	if err != nil {
		return err
	}
	fmt.Fprint(c.App.Writer, plan.Findings())
	fmt.Fprintln(c.App.Writer, plan.Terms())
	if !c.Bool("confirm") {
		return usageErrorf("nothing was changed; make sure of the above, then add --confirm")
	}
	next, err := plan.Run(c.Context)
	if err == nil {
		_, err = fmt.Fprint(c.App.Writer, next)
	}
	return err
}
