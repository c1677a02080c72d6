//go:build system

package main

import (
	"testing"
	"time"

	"baton/tests/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }

func TestSystemBenchmarkMeasures(t *testing.T) {
	harness.NeedNamespaces(t)
	t.Log(machine(t))
	chosen, err := choose("planned-stop,idle")
	if err != nil {
		t.Fatal(err)
	}
	// At the defaults, a stall of 250 ms at the deadline would show as two holders.
	roomy := failover{name: "partition", title: "partition", slow: true, fault: partition, baton: batonAt(10 * time.Second), keepalived: keepalivedAt(time.Second)}
	chosen = append(chosen, roomy.benchCase())
	s := &session{options: options{rounds: 1, idle: time.Second}, log: t.Output()}
	found := s.runCases(chosen)
	if s.failed.Load() || len(found.outages) != 2 || len(found.figures) == 0 {
		t.Fatalf("the report is incomplete:\n%s", found)
	}
	for _, row := range found.outages {
		if _, ok := row.ratio(); !ok || !oneHolder.holds(row) {
			t.Errorf("%s: want an outage for both, and one holder for baton:\n%s", row.title, found)
		}
	}
	if oneHolder.holds(outageRow{baton: found.outages[1].keepalived}) {
		t.Errorf("keepalived's two holders in a partition went unseen:\n%s", found)
	}
}
