package daemon

import (
	"context"
	"slices"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/fenceagent"
	"baton/internal/record"
	"baton/internal/sys/clock"
)

// agentCheckEvery is how often the agents' programs and secrets are looked at.
const agentCheckEvery = 10 * time.Second

// agentDriver runs fence.agents when the core asks for trigger_fence, ahead of the hook of that name.
//
// An agent that cannot run only shows in status. The node still takes the role when nobody needs
// fencing, and it still counts as able to fence, so that it never falls back on fence.wait.
type agentDriver struct {
	cancel context.CancelFunc // set while the agents run
	// failure is why the agents failed, while the hook has its turn.
	failure string

	records   *record.Snapshot // the last that were looked at
	sightings map[string]sighting

	look    uint64 // counts the checks, of which only the latest matters
	faults  []string
	lacking []string
}

// sighting is when a node's latest term was first seen.
type sighting struct {
	instance record.Instance
	term     uint64
	at       core.Time
}

func (s *Service) usesAgents() bool { return len(s.cfg.Fence.Agents) > 0 && !s.cfg.WitnessOnly }

func (s *Service) runAgents(o core.RunHook) {
	ctx, cancel := context.WithCancel(s.ctx)
	s.agents.cancel = cancel
	request := fenceagent.Request{Agents: s.cfg.Fence.Agents, Dir: s.cfg.Dir, Node: o.FenceTarget, Seen: s.seenAt(o), Log: s.log}
	s.workers.Go(func() {
		err := s.process.fencer.Off(ctx, request)
		s.do(func() {
			killed := ctx.Err() != nil
			cancel()
			s.agents.cancel = nil
			switch {
			case s.ctx.Err() != nil:
			case err == nil:
				s.step(core.HookDone{ID: o.ID, OK: true})
			case killed || !s.hasOwnHook(core.TriggerFence):
				s.step(core.HookDone{ID: o.ID, Detail: err.Error()})
			default:
				s.log.Warn("no fence agent succeeded, so trigger_fence runs", "target", o.FenceTarget, "err", err)
				s.agents.failure = err.Error()
				s.startHook(o)
			}
		})
	})
}

// afterAgents adds to a hook's failure that of the agents before it.
func (a *agentDriver) afterAgents(done core.HookDone) core.HookDone {
	if a.failure != "" && !done.OK {
		done.Detail = a.failure + "; then the hook: " + done.Detail
	}
	a.failure = ""
	return done
}

// seenAt is a time at which the target's unproven term had begun. In any doubt that is now.
func (s *Service) seenAt(o core.RunHook) core.Time {
	// etcd may have been restored, and then the core goes by a newer record than this.
	if r := s.agents.records; r != nil && r.Term.IsHeld() && r.Term.Number == o.Term && r.Term.Holder.Instance == s.instance {
		suspect, seen := r.Term.Suspect(o.FenceTarget), s.agents.sightings[o.FenceTarget]
		if suspect != nil && suspect.Instance == seen.instance && suspect.Term == seen.term && seen.at != 0 {
			return seen.at
		}
	}
	return clock.Now()
}

// followRecords notes who has held a term since when, and which nodes no agent is for.
func (s *Service) followRecords(records *record.Snapshot) {
	a := &s.agents
	if records == nil || records == a.records || !s.usesAgents() {
		return
	}
	a.records = records
	var nodes []string
	for i := range records.Members {
		if m := &records.Members[i]; !m.WitnessOnly {
			nodes = append(nodes, m.Node)
		}
	}
	if t := records.Term; t != nil {
		for _, suspect := range t.Unproven {
			if suspect.Node != t.Holder.Node {
				a.sight(suspect.Peer, suspect.Term)
				nodes = append(nodes, suspect.Node)
			}
		}
		a.sight(t.Holder, t.Number)
	}
	var lacking []string
	for _, node := range slices.Compact(slices.Sorted(slices.Values(nodes))) {
		if fenceagent.Lacks(s.cfg, node) {
			lacking = append(lacking, config.AgentsKey+": "+fenceagent.Lacking(node))
		}
	}
	s.adviseOnAgents(&a.lacking, lacking)
}

func (a *agentDriver) sight(peer record.Peer, term uint64) {
	if a.sightings == nil {
		a.sightings = map[string]sighting{}
	}
	if seen := a.sightings[peer.Node]; seen.instance != peer.Instance || seen.term != term {
		a.sightings[peer.Node] = sighting{peer.Instance, term, clock.Now()}
	}
}

// checkAgents keeps status told of agents that could not run. It also has their metadata ready for a fence.
func (s *Service) checkAgents() {
	a := &s.agents
	a.look++
	a.records = nil // other nodes may be lacking now
	if !s.usesAgents() {
		s.adviseOnAgents(&a.faults, nil)
		s.adviseOnAgents(&a.lacking, nil)
		return
	}
	look, cfg := a.look, s.cfg
	whileCurrent := func(f func()) {
		s.do(func() {
			if look == a.look && s.ctx.Err() == nil {
				f()
			}
		})
	}
	s.workers.Go(func() {
		var lines []string
		for _, p := range fenceagent.Check(s.ctx, cfg).All() {
			lines = append(lines, p.Key+": "+p.Cause)
		}
		whileCurrent(func() {
			s.adviseOnAgents(&a.faults, lines)
			time.AfterFunc(agentCheckEvery, func() { whileCurrent(s.checkAgents) })
		})
	})
}

// adviseOnAgents replaces one of the driver's lists of warnings.
func (s *Service) adviseOnAgents(told *[]string, lines []string) {
	if slices.Equal(*told, lines) {
		return
	}
	for _, line := range lines {
		if !slices.Contains(*told, line) {
			s.log.Warn(line)
		}
	}
	*told = lines
	s.do(s.adviseOnSettings) // the caller may be in the middle of a step
}

func (s *Service) adviseOnSettings() {
	if s.ctx.Err() == nil {
		s.step(core.Advised{Topic: core.AboutSettings, Lines: slices.Concat(s.agents.lacking, s.agents.faults, s.health.advice)})
	}
}
