package control

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"baton/internal/core"
	"baton/internal/record"
)

// RemoveNode forgets a node that is gone for good.
type RemoveNode struct{ Node string }

func (r RemoveNode) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	if !slices.Contains(knownNodes(s), r.Node) {
		return Result{}, unknownNode(s, r.Node)
	}
	s, err := g.request(ctx, s, r.Node, func(s *record.Snapshot) (*record.Change, error) { return core.Forget(s, r.Node) })
	if err != nil {
		return Result{}, err
	}
	if err := g.strikeOff(ctx, s, r.Node); err != nil {
		return Result{}, err
	}
	if s.Term.IsHeld() && (slices.Contains(s.Term.InSync, r.Node) || s.Term.Witness(r.Node) != nil) {
		return resultf("%s is removed; the active node drops it from its standbys by itself", r.Node), nil
	}
	return resultf("%s is removed", r.Node), nil
}

// strikeOff takes a node off the roster. A member may be noting just then since when it is down.
func (g *Group) strikeOff(ctx context.Context, s *record.Snapshot, node string) (err error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	for s.Absence(node) != nil && s.Member(node) == nil {
		if err = g.Store.StrikeOff(ctx, *s.Absence(node)); err == nil {
			s, err = g.Read(ctx)
		}
		if err != nil {
			return fmt.Errorf("%w\n%w", err, errUnsettled)
		}
	}
	if s.Member(node) != nil {
		return refusal(s, node, core.ErrStillAlive)
	}
	return nil
}

// RemoveService deletes the records, history and shared data of a service that runs nowhere.
type RemoveService struct{}

func (RemoveService) run(ctx context.Context, g *Group, s *record.Snapshot) (Result, error) {
	ctx, cancel := context.WithTimeout(ctx, EtcdTimeout)
	defer cancel()
	for hasRecords(s) {
		if err := inUse(s); err != nil && len(s.Members) > 0 && g.isEmbedded() {
			return Result{}, fmt.Errorf("%w\n%s", err, g.lastServiceAdvice())
		} else if err != nil {
			return Result{}, err
		}
		left, err := g.Store.Remove(ctx, s, knownNodes(s))
		if err != nil {
			return Result{}, fmt.Errorf("%w\n%w", err, errUnsettled)
		}
		if s = left; s.Term == nil && s.ControlRev == 0 && len(s.Members) > 0 {
			return Result{}, errors.New(Clean("the records are deleted, but " + s.Members[0].Node + " has just started, and begins the service anew. Stop baton there, and remove the service again"))
		}
	}
	return resultf("service %s is removed", g.Config.Service), nil
}

func (g *Group) isEmbedded() bool { return len(g.Config.Etcd.Embedded.Members) > 0 }

// lastServiceAdvice is the way out of a circle: the service must have stopped, and an embedded etcd stops with it.
func (g *Group) lastServiceAdvice() string {
	return "this etcd is embedded, and runs only while baton does. If this is its only service, stop baton on every node, and delete " +
		g.Config.Etcd.Embedded.DataDir + " on each member: that removes all of the records.\n" +
		"To keep other services, move the etcd.embedded block to the file of one of them, restart the members one at a time, and run this again"
}

// inUse returns why a service must not be removed, or nil.
func inUse(s *record.Snapshot) error {
	var running []string
	for _, m := range s.Members {
		running = append(running, m.Node)
	}
	if len(running) > 0 {
		return refusal(s, "", fmt.Errorf("baton is still running on %s. Stop it there first", strings.Join(running, ", ")))
	}
	for _, node := range knownNodes(s) {
		if holds(s, node) || s.Term.Suspect(node) != nil {
			return refusal(s, node, core.ErrUnproven)
		}
	}
	return nil
}
