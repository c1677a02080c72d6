package daemon

import (
	"slices"
	"time"

	"baton/internal/config/preflight"
	"baton/internal/core"
	"baton/vip"
)

// A host that lacks a listen address, or a route to etcd, is looked at again after pauses that grow.
const (
	resurveySoon  = time.Second
	resurveyLater = 30 * time.Second
)

// networkAdvice gathers the warnings about the network from their two sources.
type networkAdvice struct {
	survey vip.Survey
	host   []string // from preflight
	look   uint64   // counts the looks at the host, of which only the latest matters
	told   []string
}

func (s *Service) surveyed(survey vip.Survey) {
	a := &s.address.advice
	moved := !slices.Equal(survey.Interfaces, a.survey.Interfaces)
	a.survey = survey
	if moved {
		s.surveyNetwork()
	}
	s.adviseOnNetwork()
}

// surveyNetwork looks at the host off the service's queue, since that may ask a name server.
func (s *Service) surveyNetwork() { s.surveyNetworkEvery(resurveySoon) }

func (s *Service) surveyNetworkEvery(pause time.Duration) {
	if s.ctx.Err() != nil {
		return
	}
	a := &s.address.advice
	a.look++
	look, cfg, interfaces := a.look, s.cfg, a.survey.Interfaces
	s.workers.Go(func() {
		lines, known := preflight.Unwatched(s.ctx, cfg, interfaces)
		missing := append(preflight.Unreachable(cfg), preflight.Misnamed(s.ctx, cfg)...)
		for _, problem := range missing {
			lines = append(lines, problem.Key+": "+problem.Cause)
		}
		s.do(func() {
			if look != a.look {
				return
			}
			a.host = lines
			s.adviseOnNetwork()
			if !known || len(missing) > 0 {
				time.AfterFunc(pause, func() { s.do(func() { s.resurveyNetwork(look, pause) }) })
			}
		})
	})
}

func (s *Service) resurveyNetwork(look uint64, pause time.Duration) {
	if look == s.address.advice.look {
		s.surveyNetworkEvery(min(2*pause, resurveyLater))
	}
}

func (s *Service) adviseOnNetwork() {
	a := &s.address.advice
	lines := slices.Concat(a.survey.Warnings, a.host)
	if slices.Equal(lines, a.told) || s.ctx.Err() != nil {
		return
	}
	for _, line := range lines {
		if !slices.Contains(a.told, line) {
			s.log.Warn(line)
		}
	}
	a.told = lines
	s.step(core.Advised{Topic: core.AboutNetwork, Lines: lines})
}
