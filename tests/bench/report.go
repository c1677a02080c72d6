package main

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// report holds rows for the two tables.
type report struct {
	outages []outageRow
	figures []figure
}

// sample is what one contender did, round by round.
type sample struct {
	outages, twoHolders []time.Duration
	failed              bool // the rounds are incomplete, or a promise was broken
}

type outageRow struct {
	title             string
	baton, keepalived sample
	target            target
}

// figure is a row for anything that is no outage.
type figure struct {
	title, value string
	target       string // none if empty
	holds        bool
}

// unmeasured stands in for the figures of a case that failed.
func unmeasured(title string) report {
	return report{figures: []figure{{title: title, value: "**failed**"}}}
}

// target is what a row should achieve. The zero value asks for nothing.
type target struct {
	text  string
	holds func(outageRow) bool
}

func within(limit time.Duration) target {
	return target{fmt.Sprintf("≤ %d ms", limit.Milliseconds()), func(r outageRow) bool { return percentile(r.baton.outages, 50) <= limit }}
}

func ratioWithin(limit float64) target {
	return target{fmt.Sprintf("ratio ≤ %g", limit), func(r outageRow) bool { ratio, ok := r.ratio(); return ok && ratio <= limit }}
}

var oneHolder = target{"never two holders", func(r outageRow) bool { return percentile(r.baton.twoHolders, 100) == 0 }}

func (t target) and(u target) target {
	return target{t.text + ", " + u.text, func(r outageRow) bool { return t.holds(r) && u.holds(r) }}
}

// percentile is by nearest rank, so it is always a value that was measured. It is 0 for no values.
func percentile(values []time.Duration, p int) time.Duration {
	if len(values) == 0 {
		return 0
	}
	return slices.Sorted(slices.Values(values))[(len(values)*p+99)/100-1]
}

func (r outageRow) ratio() (ratio float64, ok bool) {
	ours, theirs := percentile(r.baton.outages, 50), percentile(r.keepalived.outages, 50)
	return float64(ours) / float64(theirs), ours > 0 && theirs > 0 && !r.baton.failed && !r.keepalived.failed
}

func brief(d time.Duration) string {
	switch {
	case d == 0:
		return "0"
	case d < time.Millisecond:
		return fmt.Sprintf("%d µs", d.Microseconds())
	case d < time.Second:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.2f s", d.Seconds())
}

func (s sample) cell(values []time.Duration) string {
	var words []string
	if len(values) > 0 {
		words = append(words, brief(percentile(values, 50)), "/", brief(percentile(values, 99)))
	}
	if s.failed {
		words = append(words, "**failed**")
	}
	return strings.Join(words, " ")
}

func verdict(target string, holds bool) string {
	switch {
	case target == "":
		return ""
	case holds:
		return "yes"
	}
	return "**no**"
}

func (r report) String() string {
	var out strings.Builder
	line := func(cells ...string) { fmt.Fprintf(&out, "| %s |\n", strings.Join(cells, " | ")) }
	head := func(cells ...string) { line(cells...); out.WriteString(strings.Repeat("|---", len(cells)) + "|\n") }
	if len(r.outages) > 0 {
		out.WriteString("Times are median / p99.\n\n")
		head("fault", "rounds", "outage, baton", "outage, keepalived", "ratio", "two holders, baton", "two holders, keepalived", "target", "holds")
		for _, row := range r.outages {
			b, k, ratio := row.baton, row.keepalived, ""
			if value, ok := row.ratio(); ok {
				ratio = fmt.Sprintf("%.3f", value)
			}
			line(row.title, fmt.Sprint(len(b.outages)), b.cell(b.outages), k.cell(k.outages), ratio, b.cell(b.twoHolders), k.cell(k.twoHolders),
				row.target.text, verdict(row.target.text, row.target.holds != nil && !b.failed && row.target.holds(row)))
		}
		out.WriteString("\n")
	}
	if len(r.figures) > 0 {
		head("figure", "measured", "target", "holds")
		for _, f := range r.figures {
			line(f.title, f.value, f.target, verdict(f.target, f.holds))
		}
	}
	return out.String()
}
