// Package control is what an operator can do to a group, with the rules of each action:
// when it is refused, how its outcome is awaited, and when it is withdrawn. It reads no
// flags or environment and prints nothing, so every front end has the same rules and words.
package control

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/etcdadmin"
	"baton/internal/record"
	"baton/internal/store"
	"baton/internal/sys/printable"
	"baton/lease"
)

// EtcdTimeout is how long one request to etcd is tried. It outlasts an etcd election.
const EtcdTimeout = 4 * time.Second

// Group is a caller's connection to a service's records. No call changes it.
type Group struct {
	Config config.Config
	Client *lease.Client
	Store  *store.Store
	// Timeout is how long to wait for the group to carry out a request. With 0, the request is only made.
	Timeout time.Duration
	// usual is the Timeout that New chose.
	usual time.Duration
	// OnProgress, unless nil, is told what a slow request waits for, whenever that changes.
	OnProgress func(Progress)
	// Remote is set for a request that came over HTTP.
	Remote Remote
	// note is what the history will say of it, and reason the text in the term that says so too.
	note   record.Request
	reason func(*record.Term) *string
}

// New returns the group of cfg's service. Its Timeout leaves room for one whole handover.
func New(cfg config.Config, client *lease.Client) *Group {
	h := cfg.Hooks
	start, _ := cfg.StackTimes()
	timeout := 30*time.Second + start + h.BecomeActive.Timeout + cfg.DemotionTime() + max(cfg.Fence.AgentsTime()+h.TriggerFence.Timeout, cfg.Fence.Wait)
	return &Group{Config: cfg, Client: client, Store: store.New(client, cfg.Etcd.Prefix, cfg.Service), Timeout: timeout, usual: timeout}
}

// allowForSteps lengthens the usual Timeout by the steps' own timeouts, which only the nodes have asked their agents and
// units for. A node's recorded wait covers the stops, and the starts are taken to need as long.
func (g *Group) allowForSteps(s *record.Snapshot) *Group {
	longer := *g
	if len(g.Config.Stack) > 0 && g.Timeout == g.usual {
		for i := range s.Members {
			longer.Timeout = max(longer.Timeout, g.usual+2*(s.Members[i].Fencing.Wait-g.Config.Fence.Wait))
		}
	}
	return &longer
}

// Request is a Switchover, Maintenance, SetState, Pause, Resume, Fence, RemoveNode, RemoveService,
// SetDatabase, RestartDatabase or ReinitDatabase.
type Request interface {
	run(context.Context, *Group, *record.Snapshot) (Result, error)
}

// Progress is news of a request that is still under way.
type Progress struct{ WaitingFor string }

// Result is the outcome of a request that succeeded.
type Result struct {
	Text    string // for the operator
	Pending bool   // the request is recorded, but with no Timeout its effect was not awaited
}

func resultf(format string, args ...any) Result { return Result{Text: fmt.Sprintf(format, args...)} }

// Kind is the way in which a request did not succeed.
type Kind int

const (
	Failed      Kind = iota // the group could not carry it out, or etcd could not be used
	Refused                 // nothing was changed
	TimedOut                // the text says whether the request stands or is withdrawn
	Unconfirmed             // refused, until the operator confirms it
)

// Error is every error of Do. Its text is for the operator, and may have several lines.
type Error struct {
	Kind Kind
	error
}

func (e Error) Unwrap() error { return e.error }

// Do makes a request and waits for its outcome. If ctx ends while the group is at work, that counts as a timeout.
func (g *Group) Do(ctx context.Context, r Request) (result Result, err error) {
	if fence, ok := r.(Fence); ok && !fence.Confirm {
		return Result{}, Error{Unconfirmed, fmt.Errorf("this tells the group that %s is off; if it is not, two nodes may be active at once. Make sure, then add --confirm", fence.Node)}
	}
	s, err := g.Records(ctx)
	if err == nil {
		result, err = r.run(ctx, g.allowForSteps(s).noting(r, s), s)
	} else if _, removes := r.(RemoveService); removes && errors.Is(err, lease.ErrUnreachable) && g.isEmbedded() {
		err = fmt.Errorf("%w\n%s", err, g.lastServiceAdvice())
	}
	if err != nil {
		first, _ := errors.AsType[Error](err) // the first cause gives the kind; without one, it is Failed
		return Result{}, Error{first.Kind, err}
	}
	return result, nil
}

// Records is Read for a service that must exist.
func (g *Group) Records(ctx context.Context) (*record.Snapshot, error) {
	s, err := g.Read(ctx)
	if err != nil {
		return nil, err
	}
	return s, g.Exists(ctx, s)
}

func hasRecords(s *record.Snapshot) bool {
	return s.Term != nil || s.ControlRev != 0 || len(s.Members) > 0 || len(s.Absent) > 0
}

// Exists returns an error that names the services there are, if etcd has no trace of this one.
func (g *Group) Exists(ctx context.Context, s *record.Snapshot) error {
	if hasRecords(s) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	names, more, err := store.Services(ctx, g.Client, g.Config.Etcd.Prefix)
	if more {
		names = append(names, "and more")
	}
	others := "the services are: " + Clean(strings.Join(names, ", "))
	if err != nil {
		others = "the others cannot be listed (" + err.Error() + ")"
	} else if len(names) == 0 {
		others = "nor is there any other"
	}
	return refusedf("there is no service %q under %s in etcd; %s. Start `baton run` on each node, or check `service` and `etcd.prefix`",
		g.Config.Service, g.Config.Etcd.Prefix, others)
}

// alarm returns why etcd is known to refuse writes, or nil.
func (g *Group) alarm(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	alarms, _ := store.Admin(g.Client).Alarms(ctx) // without an answer, a write is the test
	return AlarmFault(alarms)
}

// Read returns the records.
func (g *Group) Read(ctx context.Context) (*record.Snapshot, error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	return g.Store.Read(ctx)
}

// AlarmFault returns why an etcd with these alarms refuses writes, or nil.
func AlarmFault(alarms []etcdadmin.Alarm) error {
	switch {
	case slices.Contains(alarms, etcdadmin.AlarmNoSpace):
		return lease.ErrNoSpace
	case len(alarms) > 0:
		return fmt.Errorf("refuses writes under the alarm %s; see `etcdctl alarm list`", alarms[0])
	}
	return nil
}

// Clean makes text from etcd safe to show.
func Clean(text string) string { return printable.Clean(text, 8192) }
