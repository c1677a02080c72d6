package main

import (
	"strings"
	"testing"
	"time"
)

func TestTableShowsPercentilesAndVerdicts(t *testing.T) {
	var hundred []time.Duration
	for i := 100; i > 0; i-- {
		hundred = append(hundred, time.Duration(i)*time.Millisecond)
	}
	ours, theirs := sample{outages: hundred}, sample{outages: []time.Duration{time.Second}}
	table := report{outages: []outageRow{
		{"met", ours, theirs, ratioWithin(0.85)},
		{"missed", ours, sample{}, within(49 * time.Millisecond)},
		{"no rival", ours, sample{failed: true}, ratioWithin(0.85)},
		{"broken", sample{failed: true}, sample{}, oneHolder},
		{"overlap", sample{twoHolders: []time.Duration{0, 0, time.Microsecond}}, sample{}, oneHolder},
	}}.String()
	for _, want := range []string{
		"| met | 100 | 50.0 ms / 99.0 ms | 1.00 s / 1.00 s | 0.050 |  |  | ratio ≤ 0.85 | yes |",
		"| ≤ 49 ms | **no** |",
		"| ratio ≤ 0.85 | **no** |",
		"| **failed** |  | never two holders | **no** |",
		"| 0 / 1 µs |  | never two holders | **no** |",
	} {
		if !strings.Contains(table, want) {
			t.Errorf("no %q in\n%s", want, table)
		}
	}
}
