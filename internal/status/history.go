package status

import (
	"fmt"
	"time"

	"baton/internal/record"
)

// Term is one entry of `baton history --json`. Fields may be added, but none changed.
type Term struct {
	Term  uint64           `json:"term"`
	Node  string           `json:"node"`
	State record.TermState `json:"state"`
	// Served is false for a term that did not get, or has not yet got, as far as serving.
	Served  bool      `json:"served"`
	BeganAt time.Time `json:"began_at,omitzero"`
	EndedAt time.Time `json:"ended_at,omitzero"`
	Began   string    `json:"why_began"`
	Ended   string    `json:"why_ended"`
	// Gap is how long nobody had served when this term began to; nil if unknown, or if it never served.
	Gap *float64 `json:"gap_seconds"`
	// GapEstimated: the holder did not see the gap begin, so it runs from the end of the last
	// term that served to the start of this one, by two hosts' wall clocks.
	GapEstimated bool `json:"gap_estimated"`
	// Requests are the changes that came over HTTP while this term was the latest.
	Requests []Request `json:"requests,omitempty"`
}

// History tells of terms, which are sorted by number.
func History(terms []record.Term) []Term {
	history := make([]Term, 0, len(terms))
	var vacated time.Time // when the last term that served ended
	for i, t := range terms {
		story := t.Story
		entry := Term{
			Term: t.Number, Node: t.Holder.Node, State: t.State, Served: story.Served,
			BeganAt: story.BeganAt, EndedAt: story.EndedAt, Began: story.Began, Ended: story.Ended,
		}
		if i > 0 && terms[i-1].Number+1 != t.Number {
			vacated = time.Time{} // a missing term may have served
		}
		switch {
		case !story.Served:
		case story.Gap > 0:
			entry.Gap = new(story.Gap.Round(time.Microsecond).Seconds())
		case !vacated.IsZero() && !story.BeganAt.Before(vacated):
			entry.Gap, entry.GapEstimated = seconds(story.BeganAt.Sub(vacated)), true
		}
		if story.Served {
			vacated = story.EndedAt
		}
		history = append(history, entry)
	}
	return history
}

// HistoryText lays a history out for a person, with times in zone.
func HistoryText(history []Term, zone *time.Location) string {
	if len(history) == 0 {
		return "No node has been active yet.\n"
	}
	rows := [][]string{{"TERM", "NODE", "BEGAN", "LASTED", "GAP BEFORE", "WHY IT ENDED"}}
	for _, t := range history {
		lasted, gap, ended := "-", "-", t.Ended
		if !t.EndedAt.IsZero() {
			lasted = roughly(max(t.EndedAt.Sub(t.BeganAt), 0))
		}
		if t.Gap != nil {
			gap = either(t.GapEstimated, "~", "") + roughly(duration(*t.Gap))
		}
		switch {
		case t.State == record.Held:
			ended = either(t.Served, "(current)", "(taking over)")
		case !t.Served:
			ended = "never served: " + ended
		}
		rows = append(rows, []string{fmt.Sprint(t.Term), t.Node, t.BeganAt.In(zone).Format(timeLayout), lasted, gap, ended})
	}
	return Table(rows, maxText)
}

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

func roughly(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}
