package daemon

import (
	"testing"
	"time"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/resource/stack"
)

func TestASuccessorAllowsForTheRunningStackAndTheReloadedOne(t *testing.T) {
	with := func(traits config.StepTraits) config.Config {
		cfg := config.Default()
		cfg.Stack, cfg.Fence.Ports = config.Stack{{Kind: config.StepOCF}}, []config.Port{{Number: 80}}
		cfg.Finish()
		return cfg.WithTraits([]config.StepTraits{traits, {}})
	}
	disk, quick := with(config.StepTraits{StopTimeout: time.Minute, Storage: true}), with(config.StepTraits{StopTimeout: time.Second})
	for name, test := range map[string]struct {
		running, reloaded config.Config
		wait              time.Duration
		shortened         bool
	}{
		"no disk":        {quick, quick, time.Second, true},
		"a disk added":   {quick, disk, time.Minute, false},
		"a disk removed": {disk, quick, time.Minute, false},
	} {
		s := &Service{serviceSpec: serviceSpec{cfg: test.reloaded}, stack: stackDriver{plan: stack.Configured(test.running), above: 1}}
		c := core.Config{Gated: true}
		c.Fencing.Wait, c.Fencing.Gate = test.reloaded.Fence.Wait, true
		if c = s.withStack(c); c.Fencing.Wait != test.wait || c.DemotionTimeout != test.wait || c.Fencing.Gate != test.shortened || !c.Gated {
			t.Errorf("%s: the term would record %+v, and the demotion may take %v", name, c.Fencing, c.DemotionTimeout)
		}
	}
}
