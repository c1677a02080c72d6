package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/store"
	"baton/internal/sys/clock"
)

const (
	// changeTimeout outlasts the 5 s for which etcd wants its members connected before it changes them.
	changeTimeout = 30 * time.Second
	// startWait is how long an added member takes to start, if its baton is running.
	startWait = 5 * time.Second
)

// BadArgument is a mistake in what was asked for, whatever the state of the group.
type BadArgument struct{ error }

// ErrNotEmbedded refuses a change to an etcd that baton does not run.
var ErrNotEmbedded = BadArgument{errors.New("etcd.embedded.members is not set; an outside etcd is changed with etcdctl, by whoever runs it")}

// roster is the embedded cluster as a change finds it. Its methods are the rules, and touch nothing.
type roster struct {
	etcdadmin.Quorum
	cfg config.Config
}

// EtcdMembers returns etcd's members, and an error if they are not known or have no majority.
func (g *Group) EtcdMembers(ctx context.Context) (etcdadmin.Quorum, error) {
	reading, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	members, err := store.Admin(g.Client).Members(reading) // this outlasts an election, and says what is wrong with a login
	q := store.Quorum(ctx, g.Client, g.Config.Etcd)
	switch {
	case err != nil && g.isEmbedded():
		err = fmt.Errorf("%w\nstart the members that are down; the log of each says why it is. If a majority is lost for good, run `baton etcd recover` on one that is left", err)
	case err != nil:
		err = fmt.Errorf("%w\nthe member list needs a majority of the members; the log of each says why it is down", err)
	case len(q.Members) == 0: // a proxy lists itself
		for _, m := range members {
			q.Members = append(q.Members, etcdadmin.MemberState{Member: m, Answering: true})
		}
	}
	return q, err
}

func (g *Group) roster(ctx context.Context) (roster, error) {
	if !g.isEmbedded() {
		return roster{}, ErrNotEmbedded
	}
	q, err := g.EtcdMembers(ctx)
	return roster{q, g.Config}, err
}

func (r roster) find(match func(etcdadmin.MemberState) bool) *etcdadmin.MemberState {
	if i := slices.IndexFunc(r.Members, match); i >= 0 {
		return &r.Members[i]
	}
	return nil
}

// named also takes a peer URL, which is all that a member has before its first start.
func (r roster) named(node string) *etcdadmin.MemberState {
	return r.find(func(m etcdadmin.MemberState) bool { return node != "" && (m.Name == node || m.PeerURL == node) })
}

func nameOf(m *etcdadmin.MemberState) string { return Clean(cmp.Or(m.Name, m.PeerURL)) }

func (r roster) names(match func(etcdadmin.MemberState) bool) string {
	var names []string
	for i, m := range r.Members {
		if match(m) {
			names = append(names, nameOf(&r.Members[i]))
		}
	}
	return strings.Join(names, ", ")
}

func isDown(m etcdadmin.MemberState) bool { return m.Fault != nil && !m.Learner }

func isJoining(m etcdadmin.MemberState) bool { return m.Learner || m.ClientURL == "" }

// addresses lists the members that have started, but for one, as the settings would.
func (r roster) addresses(but string) (members []config.EtcdMember) {
	for _, m := range r.Members {
		if _, address, ok := strings.Cut(m.ClientURL, "://"); ok && m.Name != but {
			members = append(members, config.EtcdMember{Node: m.Name, Address: address})
		}
	}
	return members
}

// setting is the line for the hosts' files.
func setting(members []config.EtcdMember) string {
	var pairs []string
	for _, m := range members {
		pairs = append(pairs, fmt.Sprintf("%s: %q", m.Node, m.Address))
	}
	slices.Sort(pairs)
	return Clean("members: {" + strings.Join(pairs, ", ") + "}")
}

var errOtherJoins = errors.New("members join one at a time")

// mayAdd returns the newcomer, and its slot if an earlier try has made that.
func (r roster) mayAdd(node, address string) (next config.EtcdMember, slot *etcdadmin.MemberState, err error) {
	if next, err = r.cfg.NewEtcdMember(node, address, r.addresses(node)); err != nil {
		return next, nil, BadArgument{err}
	}
	peerURL := r.cfg.Etcd.PeerURL(next)
	listed, isListed := r.cfg.Etcd.Embedded.Member(node)
	namesake, joining := r.named(node), r.find(isJoining)
	switch slot = r.named(peerURL); {
	case isListed && listed != next:
		err = BadArgument{fmt.Errorf("etcd.embedded.members has %s at %s, not at %s; correct one of the two", node, listed.Address, next.Address)}
	case slot != nil && cmp.Or(slot.Name, node) != node:
		err = refusedf("%s is the address of the member %s; choose another, or run `baton etcd remove %[2]s` first", next.Address, nameOf(slot))
	case slot != nil && slot.ClientURL != "" && slot.Fault != nil:
		err = refusedf("%s is a member already, and is down; if it has lost its data, run `baton etcd replace %[1]s`", node)
	case slot != nil:
	case namesake != nil:
		err = refusedf("%s is a member already, at %s; to move it, change its address in the file and run `baton etcd replace %[1]s`", node, Clean(namesake.PeerURL))
	case len(r.Members) >= config.MaxEtcdMembers:
		err = refusedf("etcd has the most members that it may, %d; other nodes can be their clients", config.MaxEtcdMembers)
	case joining != nil:
		err = refusedf("%w, and %s has not yet; start baton there and run this again, or take it back with `baton etcd remove %[2]s`", errOtherJoins, nameOf(joining))
	case r.Voters() > 1 && r.Serving() <= (r.Voters()+1)/2:
		err = refusedf("too few members serve to take in another (down: %s); start those, or use `baton etcd replace` or `baton etcd remove` on them first", r.names(isDown))
	}
	return next, slot, err
}

// AddEtcdMember adds a learner, which has no vote and so cannot cost the majority. It asks for its vote once it has caught up.
func (g *Group) AddEtcdMember(ctx context.Context, node, address string) (Result, error) {
	if _, err := g.Config.NewEtcdMember(node, address, nil); err != nil && g.isEmbedded() {
		return Result{}, BadArgument{err}
	}
	for began := time.Now(); ; {
		r, err := g.roster(ctx)
		if err != nil {
			return Result{}, err
		}
		next, slot, err := r.mayAdd(node, address)
		switch {
		case errors.Is(err, errOtherJoins) && time.Since(began) < r.patience() && clock.Sleep(ctx, 250*time.Millisecond):
			continue
		case err != nil:
			return Result{}, err
		case slot != nil && !isJoining(*slot):
			return resultf("%s is a member already, so nothing was changed", node), nil
		case slot == nil:
			if err := g.invite(ctx, next, true); err != nil {
				return Result{}, fmt.Errorf("%w\nsee that the members serve, and run this again", err)
			}
		}
		return r.afterAdding(next), nil
	}
}

// patience is how long the member that is joining is waited for.
func (r roster) patience() time.Duration {
	if r.find(isJoining).ClientURL == "" {
		return startWait
	}
	return changeTimeout
}

func (g *Group) invite(ctx context.Context, m config.EtcdMember, learner bool) error {
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	peerURL := g.Config.Etcd.PeerURL(m)
	if err := store.NoteMember(ctx, g.Client, g.Config.Etcd, peerURL, m.Node); err != nil {
		return err
	}
	return store.Admin(g.Client).AddMember(ctx, peerURL, learner)
}

func (r roster) afterAdding(next config.EtcdMember) Result {
	all := append(r.addresses(next.Node), next)
	lines := []string{fmt.Sprintf("etcd now waits for %s at %s, which gets its vote once it has caught up", next.Node, next.Address)}
	if r.cfg.Etcd.TLS.IsSet() {
		lines = append(lines, fmt.Sprintf("if it has no certificate yet, `baton certs %s=%s` makes one", next.Node, next.Host()))
	}
	if len(all) == 2 {
		return resultf("%s\nstart baton there, with a file that lists the third member too\nthen add the third at once: two members stop when either host does", strings.Join(lines, "\n"))
	}
	lines = append(lines, "start baton there, with these under etcd.embedded, and any that are yet to be added:", "  "+setting(all),
		"once `baton etcd members` exits 0, put the final list in every node's file, and restart those whose file changes, one at a time")
	if len(all)%2 == 0 {
		lines = append(lines, fmt.Sprintf("%d members survive no more failures than %d; add one more, or remove one", len(all), len(all)-1))
	}
	return Result{Text: strings.Join(lines, "\n")}
}

// mayRemove returns the member, and a voter that stays and serves.
func (r roster) mayRemove(node string) (old, heir *etcdadmin.MemberState, err error) {
	if old = r.named(node); old == nil {
		return nil, nil, refusedf("etcd has no member %q; its members are: %s", node, r.names(func(etcdadmin.MemberState) bool { return true }))
	}
	rest := roster{Quorum: etcdadmin.Quorum{Members: slices.DeleteFunc(slices.Clone(r.Members), func(m etcdadmin.MemberState) bool { return m.ID == old.ID })}}
	heir = rest.find(func(m etcdadmin.MemberState) bool { return m.Listed && !m.Learner && m.Fault == nil })
	switch {
	case rest.Voters() == 0:
		err = refusedf("%s is the last member, and etcd would end with it; add another first", nameOf(old))
	case rest.CanFail() < 0:
		err = refusedf("without %s, etcd would have no majority (down: %s); start or remove those first", nameOf(old), rest.names(isDown))
	case heir == nil:
		err = refusedf("etcd.embedded.members lists no other member that serves, so nodes with this file would lose etcd; list the others in every node's file, and restart them first")
	}
	return old, heir, err
}

// RemoveEtcdMember takes a member out of the cluster, dead or alive. Its node goes on as a client.
func (g *Group) RemoveEtcdMember(ctx context.Context, node string) (Result, error) {
	r, err := g.roster(ctx)
	if err != nil {
		return Result{}, err
	}
	old, heir, err := r.mayRemove(node)
	if err != nil {
		return Result{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, changeTimeout)
	defer cancel()
	store.Admin(g.Client).HandOver(ctx, old.ID, heir.ID) // or the removal of the leader would stop writes for an election
	if err := store.Admin(g.Client).RemoveMember(ctx, old.ID); err != nil {
		return Result{}, fmt.Errorf("%w\nsee that the other members serve, and run this again if `baton etcd members` still shows it", err)
	}
	_ = store.NoteMember(ctx, g.Client, g.Config.Etcd, old.PeerURL, "") // a note that stays names no member
	left := r.addresses(old.Name)
	if len(left) == 2 {
		return resultf("%s is removed\nthe two members that are left stop when either host does; add a third, or remove one more", nameOf(old)), nil
	}
	return resultf("%s is removed\nput this under etcd.embedded in every node's file, and restart those whose file changes, one at a time:\n  %s", nameOf(old), setting(left)), nil
}

// mayReplace returns the member that next replaces.
func (r roster) mayReplace(next config.EtcdMember) (*etcdadmin.MemberState, error) {
	old, other := r.named(next.Node), r.named(r.cfg.Etcd.PeerURL(next))
	switch {
	case old == nil:
		return nil, refusedf("etcd has no member %s to replace; to make it one, run `baton etcd add %[1]s %s`", next.Node, next.Address)
	case other != nil && other != old:
		return nil, refusedf("%s is the address of the member %s; compare etcd.embedded.members with `baton etcd members`", next.Address, nameOf(other))
	case old.Answering:
		return nil, refusedf("the member %s is alive at %s; stop baton there first", next.Node, Clean(old.ClientURL))
	case r.CanFail() < 0: // etcd has just shown a majority, so a member that seems down is part of it
		return nil, refusedf("too few members answer this host to tell that %s is dead (down: %s); open their client ports, and run this again", next.Node, r.names(isDown))
	}
	return old, nil
}

// ReplaceEtcdMember lets a member that has lost its data join afresh, at the address that the settings give.
func (g *Group) ReplaceEtcdMember(ctx context.Context, node string) (Result, error) {
	e := g.Config.Etcd
	next, listed := e.Embedded.Member(node)
	if !listed {
		return Result{}, BadArgument{fmt.Errorf("%q is not in etcd.embedded.members; a replacement keeps the name of the member that it replaces, and `baton etcd add` makes a new one", node)}
	}
	r, err := g.roster(ctx)
	if err != nil {
		return Result{}, err
	}
	old, err := r.mayReplace(next)
	if err != nil {
		return Result{}, err
	}
	moves := old.PeerURL != e.PeerURL(next)
	if old.ClientURL != "" || moves { // otherwise it is expected already, and may be joining this moment
		removing, cancel := context.WithTimeout(ctx, changeTimeout)
		defer cancel()
		// Removing comes first: one more absent member could cost the majority. The new one
		// takes over the vote at once, so the majority is what it was, also among older releases.
		if err = store.Admin(g.Client).RemoveMember(removing, old.ID); err == nil {
			err = g.invite(ctx, next, old.Learner)
		}
	}
	if err != nil {
		return Result{}, fmt.Errorf("%w\nthe replacement is unfinished; see that the other members serve, and run this again", err)
	}
	text := fmt.Sprintf("etcd now waits for a new member %s at %s; run baton there with %s empty", node, next.Address, e.Embedded.DataDir)
	if moves {
		text += "\nonce it serves, put the new address in the other hosts' files, and restart them one at a time"
	}
	return Result{Text: text}, nil
}
