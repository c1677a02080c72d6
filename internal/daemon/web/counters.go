package web

import (
	"context"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"baton/internal/core"
	"baton/internal/guard/rules"
	"baton/internal/record"
	"baton/internal/sys/clock"
)

var verdicts = [...]string{core.AsActive: "active", core.AsStandby: "standby"}

const (
	runsHelp     = "Hook runs that have finished; for self_fence, that have begun."
	failuresHelp = "Hook runs that failed, timed out or were killed."
)

type counters struct {
	transitions, runs, failures, checks *prometheus.CounterVec
	durations                           *prometheus.HistogramVec
}

func newCounters() *counters {
	counter := func(name, help, label string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{"service", label})
	}
	return &counters{
		transitions: counter("baton_transitions_total", "Changes of this node's role.", "to"),
		runs:        counter("baton_hook_runs_total", runsHelp, "hook"),
		failures:    counter("baton_hook_failures_total", failuresHelp, "hook"),
		checks:      counter("baton_check_failures_total", "Health checks that failed or timed out.", "as"),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "baton_hook_duration_seconds", Help: "How long hooks ran.", Buckets: []float64{.01, .05, .25, 1, 2.5, 5, 10, 30, 120},
		}, []string{"service", "hook"}),
	}
}

func (c *counters) forget(service string) {
	for _, vec := range []*prometheus.MetricVec{c.transitions.MetricVec, c.runs.MetricVec, c.failures.MetricVec, c.checks.MetricVec, c.durations.MetricVec} {
		vec.DeletePartialMatch(prometheus.Labels{"service": service})
	}
}

// guardCounters are read at each scrape. A hung run_dir delays that by guardCountsLimit, and leaves them out.
type guardCounters struct{ server *Server }

const guardCountsLimit = time.Second

// Describe names nothing, because two of the names are also those of the counters.
func (guardCounters) Describe(chan<- *prometheus.Desc) {}

func (g guardCounters) Collect(out chan<- prometheus.Metric) {
	ctx, cancel := context.WithTimeout(g.server.ctx, guardCountsLimit)
	defer cancel()
	for _, e := range g.server.all() {
		counts, err := e.GuardCounts(ctx)
		if err != nil {
			continue
		}
		s, hook := sink{out, e.name}, string(rules.SelfFence)
		s.send(prometheus.CounterValue, "guard_demotions_total", "Demotions that the guard began unasked, as for a dead or frozen supervisor.", float64(counts.Demotions))
		s.send(prometheus.CounterValue, "hook_runs_total", runsHelp, float64(counts.SelfFences), "hook", hook)
		s.send(prometheus.CounterValue, "hook_failures_total", failuresHelp, float64(counts.FailedSelfFences), "hook", hook)
	}
}

// Meter counts what one service does. It is for that service's loop alone.
type Meter struct {
	counters *counters
	service  string
	isSet    func(core.Hook) bool

	running core.RunHook
	counts  bool // even if it succeeds
	began   core.Time
}

// Meter returns a meter for a service, which counts the hooks that isSet accepts, and any that fails, as by a step of the stack.
// Without a server it is nil, and counts nothing.
func (s *Server) Meter(service string, isSet func(core.Hook) bool) *Meter {
	if s == nil {
		return nil
	}
	// Counters start at 0, or increase() would miss the first failure.
	for _, role := range roles[1:] {
		s.counters.transitions.WithLabelValues(service, string(role))
	}
	for _, hook := range []core.Hook{core.BecomeActive, core.BecomeStandby, core.BecomeClustered, core.BecomeDeclustered, core.TriggerFence, core.Restart, core.DataChanged} {
		s.counters.runs.WithLabelValues(service, string(hook))
		s.counters.failures.WithLabelValues(service, string(hook))
	}
	for _, as := range verdicts {
		s.counters.checks.WithLabelValues(service, as)
	}
	return &Meter{counters: s.counters, service: service, isSet: isSet}
}

// Step takes one event, and the orders that the core made of it.
func (m *Meter) Step(event core.Event, orders []core.Order) {
	if m == nil {
		return
	}
	if done, ok := event.(core.HookDone); ok && m.running.Hook != "" && done.ID == m.running.ID && (m.counts || !done.OK) {
		hook := string(m.running.Hook)
		m.running = core.RunHook{}
		m.counters.runs.WithLabelValues(m.service, hook).Inc()
		m.counters.failures.WithLabelValues(m.service, hook).Add(bit(!done.OK))
		m.counters.durations.WithLabelValues(m.service, hook).Observe((clock.Now() - m.began).Seconds())
	}
	if check, ok := event.(core.Checked); ok && check.Result != record.Fit {
		m.counters.checks.WithLabelValues(m.service, verdicts[check.Verdict]).Inc()
	}
	for _, order := range orders {
		switch o := order.(type) {
		case core.Transition:
			m.counters.transitions.WithLabelValues(m.service, string(o.To)).Inc()
		case core.RunHook:
			m.running, m.began, m.counts = o, clock.Now(), m.isSet(o.Hook) && o.Part != core.AheadOfAddress
		}
	}
}
