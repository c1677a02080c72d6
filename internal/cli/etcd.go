package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/etcdadmin"
	"baton/internal/store"
)

// replaceTimeout outlasts the 5 s for which etcd wants its members connected before it changes them.
const replaceTimeout = 30 * time.Second

func etcdCommand() *cli.Command {
	return &cli.Command{
		Name:  "etcd",
		Usage: "list etcd's members, or replace a dead member of the embedded cluster",
		Subcommands: []*cli.Command{{
			Name:   "members",
			Usage:  "list etcd's members and how they are; exit 1 unless all serve",
			Flags:  settingsFlags(),
			Action: withGroup(runEtcdMembers),
		}, {
			Name:        "replace",
			Usage:       "let a member that has lost its data, or its host, join afresh",
			ArgsUsage:   "NODE",
			Description: "The new member gets the address that etcd.embedded.members gives now. It is safe to run this again.",
			Flags:       settingsFlags(),
			Action:      withGroup(runEtcdReplace),
		}},
	}
}

// etcdMembers lists the members by name. One that has yet to start is named from the settings.
func (g group) etcdMembers(ctx context.Context) ([]etcdadmin.Member, error) {
	ctx, cancel := context.WithTimeout(ctx, control.EtcdTimeout)
	defer cancel()
	members, err := store.Admin(g.Client).Members(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w\nthe member list needs a majority of the members; the log of each says why it is down", err)
	}
	for i := range members {
		for _, listed := range g.Config.Etcd.Embedded.Members {
			if members[i].Name == "" && members[i].PeerURL == g.Config.Etcd.PeerURL(listed) {
				members[i].Name = listed.Node
			}
		}
	}
	slices.SortFunc(members, func(a, b etcdadmin.Member) int { return cmp.Compare(a.Name, b.Name) })
	return members, nil
}

// probeMember asks a member at the address that the cluster has for it, which the settings may lack.
func (g group) probeMember(ctx context.Context, m etcdadmin.Member) etcdadmin.EndpointStatus {
	settings := g.Config.Etcd
	settings.Endpoints = strings.Split(m.ClientURL, ",")[:1]
	client, err := store.Dial(settings, nil)
	if err != nil {
		return etcdadmin.EndpointStatus{Err: err}
	}
	defer client.Close()
	return store.Admin(client).Probe(ctx)[0]
}

func runEtcdMembers(c *cli.Context, g group) error {
	members, err := g.etcdMembers(c.Context)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(c.App.Writer, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "MEMBER\tPEER URL\tSTATE")
	for _, m := range members {
		state := "follower"
		if m.ClientURL == "" {
			state, err = "waiting for its first start", exitStatus(exitFailed)
		} else if status := g.probeMember(c.Context, m); endpointFault(status) != nil {
			state, err = "down: "+endpointFault(status).Error(), exitStatus(exitFailed)
		} else if status.IsLeader {
			state = "leader"
		} else if status.Version == "" { // only root is told who leads
			state = "serving"
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", control.Clean(cmp.Or(m.Name, "?")), control.Clean(m.PeerURL), control.Clean(state))
	}
	return cmp.Or(table.Flush(), err)
}

func runEtcdReplace(c *cli.Context, g group) error {
	if err := wantArgs(c, 1); err != nil {
		return err
	}
	node := c.Args().First()
	next, listed := g.Config.Etcd.Embedded.Member(node)
	if !listed {
		return usageErrorf("%q is not in etcd.embedded.members; a replacement keeps the name of the member that it replaces", node)
	}
	members, err := g.etcdMembers(c.Context)
	if err != nil {
		return err
	}
	peerURL := g.Config.Etcd.PeerURL(next)
	old, err := outgoing(g.Config.Etcd, members, next)
	if err != nil {
		return err
	}
	if old.ClientURL != "" && g.probeMember(c.Context, old).Reachable {
		return fmt.Errorf("the member %s is alive at %s; stop baton there first", node, control.Clean(old.ClientURL))
	}
	ctx, cancel := context.WithTimeout(c.Context, replaceTimeout)
	defer cancel()
	// Removing comes first: one more absent member could cost the majority.
	waiting := old.ClientURL == "" && old.PeerURL == peerURL // and may be joining this moment
	if old.ID != 0 && !waiting {
		err = store.Admin(g.Client).RemoveMember(ctx, old.ID)
	}
	if err == nil && !waiting {
		err = store.Admin(g.Client).AddMember(ctx, peerURL)
	}
	if err != nil {
		return fmt.Errorf("%w\nthe replacement is unfinished; see that the other members serve, and run this again", err)
	}
	fmt.Fprintf(c.App.Writer, "etcd now waits for a new member %s at %s; run baton there with %s empty\n", node, next.Address, g.Config.Etcd.Embedded.DataDir)
	if old.ID != 0 && old.PeerURL != peerURL {
		fmt.Fprintln(c.App.Writer, "once it serves, put the new address in the other hosts' files, and restart them one at a time")
	}
	return nil
}

// outgoing returns the member that next replaces, or a zero one if an earlier
// try has removed it. All the others must be as listed, or next could not join.
func outgoing(settings config.Etcd, members []etcdadmin.Member, next config.EtcdMember) (etcdadmin.Member, error) {
	errOthers := errors.New("the other members are not as etcd.embedded.members lists them; compare it with `baton etcd members`, and change one address at a time")
	rest := slices.Clone(members)
	for _, listed := range settings.Embedded.Members {
		if listed == next {
			continue
		}
		i := slices.IndexFunc(rest, func(m etcdadmin.Member) bool { return m.Name == listed.Node && m.PeerURL == settings.PeerURL(listed) })
		if i < 0 {
			return etcdadmin.Member{}, errOthers
		}
		rest = slices.Delete(rest, i, i+1)
	}
	switch {
	case len(rest) == 0:
		return etcdadmin.Member{}, nil
	case len(rest) > 1 || cmp.Or(rest[0].Name, next.Node) != next.Node:
		return etcdadmin.Member{}, errOthers
	}
	return rest[0], nil
}
