package etcdmember

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/etcdmember/image"
	"baton/internal/store"
	"baton/internal/sys/clock"
	"baton/internal/sys/printable"
	"baton/lease"
)

// adoptTimeout is how long a running member has to take up a recovery, and then to serve.
const adoptTimeout = 30 * time.Second

// Recovery is the plan to make this host's member the only one of a new cluster.
type Recovery struct {
	spec     spec
	source   string
	image    *image.Image
	services []store.RecoveredService
	paused   bool
	others   map[string]string // every other member that is known here: peer URLs by name
	answers  []answer
	label    identity
}

// PlanRecovery reads this member's data, or else the snapshot file, and refuses if etcd has a
// majority or a better copy is in sight. It changes nothing. With paused, every service starts out paused.
func PlanRecovery(ctx context.Context, cfg config.Config, client *lease.Client, snapshot string, paused bool) (*Recovery, error) {
	r := &Recovery{spec: specOf(cfg), paused: paused}
	if _, listed := cfg.Etcd.Embedded.Member(cfg.Node); !listed {
		return nil, fmt.Errorf("%s is not in etcd.embedded.members; run this on the host of a member, with its settings", cfg.Node)
	}
	if r.spec.lacksAddress() {
		return nil, fmt.Errorf("this host does not have %s's address, %s; run this on that host", cfg.Node, r.spec.self().Host())
	}
	quorum := store.Quorum(ctx, client, cfg.Etcd)
	if i := slices.IndexFunc(quorum.Members, func(m etcdadmin.MemberState) bool { return m.Fault == nil }); i >= 0 {
		return nil, fmt.Errorf("etcd has a majority, with %s in it, so there is nothing to recover; `baton etcd members` shows the members, and `baton etcd replace NODE` mends a dead one. "+
			"To go back to a snapshot all the same, stop baton on every member first", clean(quorum.Members[i].Name))
	}
	if err := r.read(ctx, snapshot); err != nil {
		return nil, err
	}
	r.label, _ = r.spec.dir().identity() // a new host has none
	r.others = map[string]string{}
	for _, known := range []map[string]string{r.image.Voters, r.spec.server().Members} {
		maps.Copy(r.others, known)
	}
	delete(r.others, cfg.Node)
	r.answers = r.spec.survey(ctx, r.others, askTimeout)
	if err := r.judge(quorum); err != nil {
		return nil, err
	}
	var err error
	r.services, err = store.MarkRecovered(r.image.Values, paused)
	return r, err
}

func clean(text string) string { return printable.Clean(text, 1024) }

func (r *Recovery) read(ctx context.Context, snapshot string) error {
	dir := r.spec.dir()
	file := dir.path("member/" + image.StoreFile)
	own, err := image.ReadStore(file)
	for try := 0; try < 10 && errors.Is(err, image.ErrChanging) && clock.Sleep(ctx, 100*time.Millisecond); try++ {
		own, err = image.ReadStore(file)
	}
	const instead = "run this on a member that has its data, or name a snapshot with --from FILE"
	switch {
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("%w; run this as root, or as baton's user", err)
	case snapshot != "":
		if r.image, err = image.ReadSnapshot(snapshot); err != nil {
			return fmt.Errorf("cannot use %s: %w; name a file that `baton etcd snapshot` wrote", snapshot, err)
		}
		if own != nil && own.Revision > r.image.Revision {
			return fmt.Errorf("this member's own data is newer than the snapshot (revision %d against %d); leave --from out, or stop baton and move %s away", own.Revision, r.image.Revision, dir)
		}
		r.source = "The snapshot"
	case errors.Is(err, os.ErrNotExist):
		return fmt.Errorf("%s holds no data; %s", dir, instead)
	case err != nil:
		return fmt.Errorf("cannot use %s: %w; %s", file, err, instead)
	default:
		r.image, r.source = own, r.spec.Node+"'s copy of etcd"
	}
	return nil
}

// judge refuses what is visibly wrong. What cannot be seen from here is in Terms.
func (r *Recovery) judge(quorum etcdadmin.Quorum) error {
	for _, m := range quorum.Members {
		if m.Name != r.spec.Node && m.Revision > r.image.Revision {
			return fmt.Errorf("%s has a newer copy (revision %d against %d); run this there", clean(m.Name), m.Revision, r.image.Revision)
		}
	}
	for _, a := range r.answers {
		if a.recovery() > r.label.Recovery {
			return fmt.Errorf("etcd has already been recovered, and %s is in the new cluster; run `baton etcd add %s %s`", clean(a.node), r.spec.Node, r.spec.self().Address)
		}
	}
	left := r.survivors()
	voting := len(slices.DeleteFunc(slices.Clone(left), func(node string) bool { return r.image.Voters[node] == "" }))
	if r.spec.dir().hasData() {
		voting++
	}
	if len(left) > 0 && 2*voting > len(r.image.Voters) {
		return fmt.Errorf("enough members for a majority have their data (also %s); start baton on each, open the peer ports between them, and see their logs", clean(strings.Join(left, ", ")))
	}
	return nil
}

// survivors are the other members that answer, and have data.
func (r *Recovery) survivors() (nodes []string) {
	for _, a := range r.answers {
		if a.hasData() && a.recovery() == r.label.Recovery {
			nodes = append(nodes, a.node)
		}
	}
	return nodes
}

// Findings says what the new cluster would start from.
func (r *Recovery) Findings() string {
	text := fmt.Sprintf("%s is at revision %d, and has:\n", r.source, r.image.Revision)
	for _, s := range r.services {
		if t := s.Term; t == nil {
			text += fmt.Sprintf("  %s: a term that this baton cannot read\n", clean(s.Path))
		} else if len(t.InSync) == 0 {
			text += clean(fmt.Sprintf("  %s: term %d, %s (%s); in sync: all", s.Path, t.Number, t.State, t.Holder.Node)) + "\n"
		} else {
			text += clean(fmt.Sprintf("  %s: term %d, %s (%s); in sync: %s", s.Path, t.Number, t.State, t.Holder.Node, strings.Join(t.InSync, " "))) + "\n"
		}
	}
	if len(r.services) == 0 {
		text += "  no service\n"
	}
	if left := r.survivors(); len(left) > 0 {
		text += fmt.Sprintf("There is data on %s too. Run this there without --confirm, and recover where the revision is highest.\n", clean(strings.Join(left, ", ")))
	}
	return text
}

// Terms says what the operator vouches for.
func (r *Recovery) Terms() string {
	node, lost := r.spec.Node, []string(nil)
	for _, a := range r.answers {
		if a.err != nil {
			lost = append(lost, a.node)
		}
	}
	text := fmt.Sprintf("This makes %s the only member of a new cluster. With --confirm you vouch that:\n", node)
	text += fmt.Sprintf("- Every node that cannot reach %s is off, and not just cut off. Otherwise two nodes may be active.\n", node)
	if len(lost) > 0 {
		text += fmt.Sprintf("- The silent members (%s) do not start again with their old data_dir while %s is out of their reach. Otherwise they may form a second cluster.\n", clean(strings.Join(lost, ", ")), node)
	}
	text += "- The lines above are the latest, or a baton that has run since before the loss remembers the rest. Otherwise a term number is used twice, a later holder is not fenced, and a stale replica may be promoted."
	if !r.paused {
		text += " If in doubt, add --paused: no node is then promoted before `baton resume`."
	}
	return text
}

// Run carries the plan out, and says what to do next.
func (r *Recovery) Run(ctx context.Context) (string, error) {
	s, dir := r.spec, r.spec.dir()
	label := s.identity()
	label.Peers, label.Recovery = r.others, r.next(time.Now())
	if err := r.offer(label); err != nil {
		return "", fmt.Errorf("%w; nothing was changed", err)
	}
	text := fmt.Sprintf("%s is now etcd's only member.", s.Node)
	if !dir.inUse() {
		text = fmt.Sprintf("The new cluster is ready in %s. Start baton on this host, before any other member.", dir)
	} else if err := r.await(ctx, label.Recovery); err != nil {
		return "", err
	}
	text += " A vacant role is filled after twice lease_ttl; see `baton status`.\n"
	if r.paused {
		text += "Every service is paused. Put stale replicas in maintenance, then type `baton resume`.\n"
	}
	if len(s.Etcd.Embedded.Members) > 1 {
		text += "Nothing fails over without this host until the others have joined. For each in turn, type its line and start baton there:\n"
	}
	for _, m := range s.Etcd.Embedded.Members {
		if m.Node != s.Node {
			text += fmt.Sprintf("  baton etcd add %s %s\n", m.Node, m.Address)
		}
	}
	return text, nil
}

// next numbers this recovery above all that are known here.
func (r *Recovery) next(now time.Time) image.Recovery {
	rank, _ := slices.BinarySearch(slices.Sorted(maps.Keys(r.others)), r.spec.Node)
	return max(r.label.Recovery, r.image.Recovery, latestRecovery(r.answers)).Next(now, rank)
}

func (r *Recovery) offer(label identity) error {
	temp, err := os.MkdirTemp("", "baton-etcd-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(temp)
	files := dataDir(temp)
	if err := errors.Join(r.image.Write(files.path("member"), label.Node, label.PeerURL, label.Recovery), files.label(label)); err != nil {
		return err
	}
	return r.spec.dir().offer(files)
}

// await waits for the running member to serve the new cluster. An offer that it does not take is
// withdrawn, or it would overturn the cluster at some later restart.
func (r *Recovery) await(ctx context.Context, recovery image.Recovery) error {
	ctx, cancel := context.WithTimeout(ctx, adoptTimeout)
	defer cancel()
	for clock.Sleep(ctx, 100*time.Millisecond) {
		var a answer
		if r.spec.ask(ctx, r.spec.peerURL(), &a) == nil && a.recovery() == recovery && a.hasServed(r.spec.peerURL()) {
			return nil
		}
	}
	if dir := r.spec.dir(); dir.rename(offered, drafted) == nil {
		return errors.Join(errors.New("the running member did not take the new data, so nothing was changed; it may be of an older release: stop baton here, and run this again"), os.RemoveAll(dir.path(drafted)))
	}
	return errors.New("the member has the new data, but does not serve yet; baton's log on this host says why")
}
