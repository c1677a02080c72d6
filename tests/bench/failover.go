package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"baton/tests/harness"
)

const (
	quickRounds = 30
	slowRounds  = 20
	quickProbe  = time.Millisecond
	slowProbe   = 5 * time.Millisecond // many labs probe at once
)

// failover is a case that deals one fault again and again.
type failover struct {
	name, title string
	order       int
	slow        bool // an outage takes seconds
	fault       fault
	baton       contender
	keepalived  contender // none if zero
	target      target
}

func (f failover) benchCase() benchCase {
	company := alone
	if f.slow {
		company = sleepers
	}
	return benchCase{name: f.name, order: f.order, company: company, run: func(s *session) report {
		row := outageRow{title: f.title, target: f.target}
		var both sync.WaitGroup
		both.Go(func() { row.baton = s.trial(f, f.baton) })
		if !f.slow {
			both.Wait() // one lab's probes and restarts would show in the other's milliseconds
		}
		if f.keepalived.setUp != nil {
			both.Go(func() { row.keepalived = s.trial(f, f.keepalived) })
		}
		both.Wait()
		return report{outages: []outageRow{row}}
	}}
}

// trial measures one contender under one fault, once, however many rows show it.
func (s *session) trial(f failover, c contender) sample {
	name := c.name + ", " + f.fault.name
	s.mu.Lock()
	if s.trials == nil {
		s.trials = map[string]func() sample{}
	}
	if s.trials[name] == nil {
		s.trials[name] = sync.OnceValue(func() (found sample) {
			found.failed = !s.try(name, func(t harness.T) { s.deal(t, f, c, &found) })
			return found
		})
	}
	measure := s.trials[name]
	s.mu.Unlock()
	return measure()
}

func (s *session) deal(t harness.T, f failover, c contender, found *sample) {
	count, probe := quickRounds, quickProbe
	if f.slow {
		count, probe = slowRounds, slowProbe
	}
	r := c.setUp(t)
	r.startAll()
	active := r.steady()
	for i := range cmp.Or(s.rounds, count) {
		observe := r.observeAddress
		if r.hooked {
			observe = r.observeServers
		}
		outage, twoHolders := observe(active, f.fault, probe, c.beat)
		if f.fault.lasts {
			time.Sleep(s.hold)
		}
		f.fault.mend(r, active)
		active = r.steady()
		overlap := twoHolders()
		found.outages, found.twoHolders = append(found.outages, outage), append(found.twoHolders, overlap)
		if s.verbose {
			t.Logf("round %d: outage %s, two holders %s", i+1, brief(outage), brief(overlap))
		}
	}
}

// observeAddress strikes the active. Call twoHolders when the round is over.
func (r *rig) observeAddress(active *harness.Node, f fault, probe, beat time.Duration) (outage time.Duration, twoHolders func() time.Duration) {
	before := r.History().TwoHolders()
	return r.outage(active, f, probe, beat), func() time.Duration { return r.History().TwoHolders() - before }
}

// awaitRandomPhase waits one beat, so that a node that has just returned has heard the active; then a random part of one.
// It must come last: after a healed partition the first answer waits for an announcement, which keeps step with the beats.
func awaitRandomPhase(beat time.Duration) { time.Sleep(min(beat, time.Second) + rand.N(beat)) }

// outage strikes the active, and returns how long a client went without an answer until another node gave one.
func (r *rig) outage(active *harness.Node, f fault, probe, beat time.Duration) (total time.Duration) {
	client, err := r.Operator.StartClient(r.Addresses[0], probe)
	r.Must(err)
	defer client.Stop()
	r.Wait("the client's first answer", func() bool { return client.Latest().Host != "" })
	awaitRandomPhase(beat)
	if first := client.Latest().Host; first != active.Name {
		r.Must(fmt.Errorf("the address moved from %s to %s with no fault: the machine is too busy for these timings", active, first))
	}
	struck := time.Now()
	f.strike(r, active)
	r.Wait("another node to answer the client", func() bool { return client.Latest().Host != active.Name })
	for _, o := range client.Outages() {
		if o.End.After(struck) {
			total += o.Duration()
		}
	}
	return total
}
