package rules

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Fork is one promotion in a timeline's past.
type Fork struct {
	// Timeline was left at At.
	Timeline uint32
	At       LSN
	// Mark tells apart two promotions that chose the same number at the same place. One made by hand has none.
	Mark string
}

// History is how a timeline came to be.
type History struct {
	Timeline uint32
	Forks    []Fork
}

// MarkPrefix begins the comment that a promotion leaves for the new timeline's history to inherit.
const MarkPrefix = "# baton"

// ParseHistory reads a timeline's history file. The first timeline has none, which is the empty text.
func ParseHistory(timeline uint32, text string) (History, error) {
	h, mark := History{Timeline: timeline}, ""
	for line := range strings.Lines(text) {
		fields := strings.Fields(line)
		switch {
		case strings.HasPrefix(line, MarkPrefix):
			mark = strings.TrimSpace(line)
		case len(fields) == 0 || strings.HasPrefix(fields[0], "#"):
		default:
			left, err := strconv.ParseUint(fields[0], 10, 32)
			if err != nil || len(fields) < 2 {
				return h, fmt.Errorf("the history of timeline %d has the unusable line %.60q", timeline, line)
			}
			at, err := ParseLSN(fields[1])
			if err != nil {
				return h, fmt.Errorf("the history of timeline %d: %w", timeline, err)
			}
			h.Forks, mark = append(h.Forks, Fork{uint32(left), at, mark}), ""
		}
	}
	return h, nil
}

// leadsTo reports whether h is other, or one of its ancestors.
func (h History) leadsTo(other History) bool {
	n := len(h.Forks)
	if n > len(other.Forks) || !slices.Equal(h.Forks, other.Forks[:n]) {
		return false
	}
	if n == len(other.Forks) {
		return h.Timeline == other.Timeline
	}
	return h.Timeline == other.Forks[n].Timeline
}

// Began returns where a primary with this history and checkpoint began to write. After its next checkpoint, the answer is too late.
func (h History) Began(checkpoint LSN) LSN {
	if len(h.Forks) == 0 {
		return checkpoint
	}
	return max(checkpoint, h.Forks[len(h.Forks)-1].At)
}

// Source is what the primary says of itself.
type Source struct {
	System  uint64
	History History
	Flushed LSN
	// Oldest is where the WAL that it still has begins.
	Oldest LSN
}

// Local is what is known of a standby's database.
type Local struct {
	// System is 0 if there is no database.
	System uint64
	// History is that of the newest timeline that it knows of, which is where its recovery is heading.
	History History
	// Timeline and Replayed are where its recovery is, and Flushed is the end of its WAL. All are 0 if unknown.
	Timeline          uint32
	Replayed, Flushed LSN
	// Starved: it has replayed all that it has, and gets no more.
	Starved bool
	// OffTimeline: the server does not start, and blames the timeline.
	OffTimeline bool
	// HalfRewound: a rewind began, and did not finish. Rewound: one to the source's timeline has finished.
	HalfRewound, Rewound bool
	// Condemned: an operator has asked for a fresh copy.
	Condemned bool
	// PutBack: it is an old backup that has run as a primary. No timeline shows where that went its own way.
	PutBack bool
}

// Remedy is how a standby comes to follow the primary.
type Remedy uint8

// The remedies.
const (
	Stream Remedy = iota
	Rewind
	Copy
	// Refuse: it is another database, which is never touched.
	Refuse
)

// Plan is a Remedy and its reason. Fork is where a rewind goes back to.
type Plan struct {
	Remedy Remedy
	Why    string
	Fork   LSN
}

// Rejoin chooses the least that lets a standby follow. The source must have been asked after the standby.
func Rejoin(l Local, s Source) Plan {
	switch {
	case l.HalfRewound:
		return Plan{Remedy: Copy, Why: "a rewind did not finish"}
	case l.System == 0:
		return Plan{Remedy: Copy, Why: "this node has no database"}
	case l.System != s.System:
		return Plan{Remedy: Refuse, Why: "it is another database"}
	case l.Condemned:
		return Plan{Remedy: Copy, Why: "an operator asked for it"}
	case l.PutBack:
		return Plan{Remedy: Copy, Why: "an older state of the database has run as a primary here"}
	case !l.History.leadsTo(s.History):
		// pg_rewind goes by timelines' numbers, which two promotions may share.
		return Plan{Remedy: Copy, Why: "this node is on a timeline that the primary never saw"}
	case l.OffTimeline:
		return Plan{Remedy: Copy, Why: "PostgreSQL cannot start on the new timeline"}
	case l.Timeline == s.History.Timeline && l.Replayed > s.Flushed:
		return Plan{Remedy: Copy, Why: "this node is ahead of the primary on its own timeline"}
	}
	for _, fork := range s.History.Forks {
		switch {
		case fork.Timeline != l.Timeline || l.Replayed <= fork.At:
		case l.Rewound:
			return Plan{Remedy: Copy, Why: "a rewind did not help"}
		default:
			return Plan{Remedy: Rewind, Why: "this node has WAL that the primary lacks", Fork: fork.At}
		}
	}
	if l.Starved && l.Flushed != 0 && l.Flushed < s.Oldest {
		return Plan{Remedy: Copy, Why: "the primary no longer has the WAL that this node needs"}
	}
	return Plan{Remedy: Stream}
}
