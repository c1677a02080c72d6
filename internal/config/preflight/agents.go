package preflight

import (
	"context"
	"reflect"
	"time"

	"baton/internal/config"
	"baton/internal/fenceagent"
)

// agentPatience is how long a start waits for fence agents. What they say later shows in status.
const agentPatience = 3 * time.Second

// agents is the check for `baton check`, and for new settings that could replace ones that work.
func (c *checker) agents() {
	if !c.cfg.WitnessOnly {
		c.found = append(c.found, fenceagent.Check(context.Background(), c.cfg).All()...)
	}
}

func (c *checker) agentsAtStart() {
	ctx, cancel := context.WithTimeout(context.Background(), agentPatience)
	defer cancel()
	if !c.cfg.WitnessOnly {
		c.found = append(c.found, fenceagent.Check(ctx, c.cfg).Wrong...)
	}
}

// agentsIfChanged lets no broken agent hold up a reload that is about something else.
func (c *checker) agentsIfChanged(old config.Config) {
	if !reflect.DeepEqual(old.Fence.Agents, c.cfg.Fence.Agents) {
		c.agents()
	}
}
