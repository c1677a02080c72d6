package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/control"
	"baton/internal/core/placement"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/status/pool"
	"baton/internal/store"
	"baton/lease"
)

func planCommand() *cli.Command {
	return &cli.Command{
		Name:        "plan",
		Usage:       "say how many host failures the pool can absorb, and where services would go",
		Description: "The pool is every service under etcd.prefix. Nothing is changed. The count includes etcd's quorum.",
		Flags: settingsFlags(
			&cli.StringSliceFlag{Name: "without", Usage: "show only the loss of `NODE`; repeat it for hosts that fail together", DefaultText: "each host"},
			&cli.UintFlag{Name: "require", Usage: "exit 1 unless the pool can absorb `N` host failures", DefaultText: "none"},
			&cli.BoolFlag{Name: "json", Usage: "print JSON"},
		),
		Action: runPlan,
	}
}

// plan is `baton plan --json`. Fields may be added, but none changed.
type plan struct {
	placement.Tolerance
	// NodeFailures is what the nodes alone could absorb. Failures is less if Etcd can take fewer.
	NodeFailures int           `json:"node_failures_tolerated"`
	Etcd         status.Etcd   `json:"etcd"`
	Nodes        []plannedNode `json:"nodes"`
	Losses       []plannedLoss `json:"losses"`
}

type plannedNode struct {
	Node     string `json:"node"`
	Services int    `json:"services"`
	Memory   int64  `json:"memory"`
	// Capacity is the least memory that any of its services declares for it, or 0.
	Capacity int64 `json:"capacity"`
}

type plannedLoss struct {
	Without []string         `json:"without"`
	Moves   []placement.Move `json:"moves"`
	// LosesEtcd: etcd would have no majority without these hosts, so the Moves would wait for it.
	LosesEtcd bool `json:"loses_etcd"`
}

func runPlan(c *cli.Context) error {
	pools, err := poolsOf(c)
	if err != nil {
		return err
	}
	if len(pools) > 1 {
		return usageErrorf("the folder's files differ in etcd.endpoints or etcd.prefix, so it has %d pools; choose one with --service NAME", len(pools))
	}
	client, err := store.Dial(pools[0], nil)
	if err != nil {
		return usageError{err}
	}
	defer client.Close()
	services, err := readPlanned(c.Context, client, pools[0])
	if err != nil {
		return err
	}
	nodes, without := placement.Nodes(services), slices.Compact(slices.Sorted(slices.Values(c.StringSlice("without"))))
	for _, node := range without {
		if !slices.Contains(nodes, node) {
			return fmt.Errorf("there is no node %.80q in the pool; the nodes are: %s", node, someOf(nodes))
		}
	}
	p := makePlan(services, nodes, without)
	p.countEtcd(pool.SurveyEtcd(c.Context, client, pools[0]), nodes)
	if c.Bool("json") {
		out := json.NewEncoder(c.App.Writer)
		out.SetIndent("", "  ")
		err = out.Encode(p)
	} else {
		err = p.print(c.App.Writer)
	}
	if required := c.Uint("require"); err == nil && c.IsSet("require") && (uint(p.Failures) < required || p.brokenAlready()) {
		return fmt.Errorf("--require %d is not met. %s", required, p.verdict())
	}
	return err
}

// readPlanned returns the services that some node holds or runs baton for.
func readPlanned(ctx context.Context, client *lease.Client, etcd config.Etcd) ([]placement.Service, error) {
	brief, cancel := context.WithTimeout(ctx, control.EtcdTimeout)
	defer cancel()
	records, err := store.ReadPool(brief, client, etcd.Prefix)
	if err != nil {
		return nil, err
	}
	pool := slices.DeleteFunc(records.Services(), func(s placement.Service) bool { return s.Holder == "" && len(s.Offers) == 0 })
	if len(pool) == 0 {
		return nil, fmt.Errorf("no service is running under %s in etcd. Start `baton run` on each node, or check `etcd.prefix`", etcd.Prefix)
	}
	for i := range pool {
		s := &pool[i]
		if s.NotStarted = s.Holder == "" && s.AwaitsMargin(); s.NotStarted {
			continue
		}
		if slices.ContainsFunc(s.Offers, func(offer placement.Offer) bool { return offer.Eligible }) {
			continue // only a started service has an eligible node
		}
		g := control.Group{Store: store.New(client, etcd.Prefix, s.Name)}
		snapshot, err := g.Read(ctx)
		if err != nil {
			return nil, err
		}
		s.NotStarted = snapshot.State() != record.Started
	}
	return pool, nil
}

func makePlan(pool []placement.Service, nodes, without []string) plan {
	p, loads := plan{Tolerance: placement.Tolerate(pool, placement.MaxEffort)}, placement.Loads(pool)
	capacity := map[string]int64{}
	for i := range pool {
		for _, offer := range pool[i].Offers {
			if has := offer.Capacity.Memory; has != 0 && (capacity[offer.Node] == 0 || has < capacity[offer.Node]) {
				capacity[offer.Node] = has
			}
		}
	}
	lose := func(lost ...string) {
		_, moves := placement.After(pool, lost...)
		p.Losses = append(p.Losses, plannedLoss{Without: lost, Moves: moves})
	}
	for _, node := range nodes {
		p.Nodes = append(p.Nodes, plannedNode{node, loads[node].Services, loads[node].Used.Memory, capacity[node]})
		if len(without) == 0 {
			lose(node)
		}
	}
	if len(without) > 0 {
		lose(without...)
	}
	return p
}

func (p *plan) countEtcd(etcd status.Etcd, nodes []string) {
	p.Etcd, p.NodeFailures = etcd, p.Failures
	p.Failures = etcd.Cap(p.Failures, nodes)
	p.LowerBound = p.LowerBound && p.Failures == p.NodeFailures
	for i := range p.Losses {
		p.Losses[i].LosesEtcd = etcd.LostWith(p.Losses[i].Without)
	}
}

func (p *plan) etcdText() string {
	var nodes []string
	for _, n := range p.Nodes {
		nodes = append(nodes, n.Node)
	}
	if p.Etcd.Counts(nodes) {
		return control.Clean(p.Etcd.Summary)
	}
	return "etcd's own quorum is not counted: it shows no more than one member, on no node's host. Nothing fails over without it."
}

func (p *plan) brokenAlready() bool { return len(p.Breaking) == 0 && len(p.Stranded) > 0 }

func (p *plan) verdict() string {
	switch {
	case p.brokenAlready():
		return "The pool can absorb no host failure: there is already no node for " + someOf(p.Stranded) + ". `baton status --service NAME` says why."
	case len(p.Breaking) == 0:
		return "No protected service is started, so no host failure can strand one."
	}
	count := fmt.Sprintf("%d host failures", p.Failures)
	if p.Failures == 1 {
		count = "1 host failure"
	}
	if p.LowerBound {
		count = "at least " + count + " (a lower bound: there are too many cases to try more)"
	}
	var waves []string
	for _, wave := range p.Breaking {
		waves = append(waves, control.Clean(strings.Join(wave, " and ")))
	}
	if p.Failures < p.NodeFailures {
		count += ": one more may cost etcd its majority"
	}
	return fmt.Sprintf("The pool can absorb %s. Losing %s would leave no node for %s.", count, strings.Join(waves, ", then "), someOf(p.Stranded))
}

func (p *plan) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s\n%s\n\nNODE\tSERVICES\tMEMORY\n", p.verdict(), p.etcdText())
	for _, n := range p.Nodes {
		memory := "no limit"
		if n.Capacity != 0 {
			memory = config.ShowSize(n.Memory) + " of " + config.ShowSize(n.Capacity)
		}
		fmt.Fprintf(w, "%s\t%d\t%s\n", control.Clean(n.Node), n.Services, memory)
	}
	fmt.Fprint(w, "\nWITHOUT\tSERVICE\tGOES TO\n")
	for _, loss := range p.Losses {
		lost := control.Clean(strings.Join(loss.Without, ","))
		if loss.LosesEtcd {
			fmt.Fprintf(w, "%s\t-\tnowhere: etcd would lose its majority\n", lost)
			continue
		}
		if len(loss.Moves) == 0 {
			fmt.Fprintf(w, "%s\t-\tnothing moves\n", lost)
		}
		for _, move := range loss.Moves {
			fmt.Fprintf(w, "%s\t%s\t%s\n", lost, control.Clean(move.Service), destination(move))
		}
	}
	return w.Flush()
}

func destination(move placement.Move) string {
	text := control.Clean(move.To)
	if move.NoRoom {
		text = "nowhere: no node has room"
	} else if move.To == "" {
		text = "nowhere: no other node is eligible"
	}
	if move.BestEffort {
		text += " (best effort)"
	}
	return text
}

// someOf lists names, up to a number that suits one message.
func someOf(names []string) string {
	if len(names) > maxNamed {
		names = append(names[:maxNamed:maxNamed], fmt.Sprintf("and %d more", len(names)-maxNamed))
	}
	return control.Clean(strings.Join(names, ", "))
}
