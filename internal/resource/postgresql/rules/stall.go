package rules

import (
	"slices"
	"time"
)

// StallNotice is how long commits may get nowhere before they are called stalled.
const StallNotice = time.Second

// Commits is what one look at a primary shows of its commits.
type Commits struct {
	// List is the one in force, and Senders are Confirming.
	List    WaitList
	Senders Senders
	Flushed LSN
	// Waiter tells the commit that has waited longest for standbys from any other. It is "" if none waits.
	Waiter string
	// Writing: a process is writing the WAL, or waits to.
	Writing bool
}

// Holdup is what commits wait for. With the zero value, they wait for nothing that can be named.
type Holdup struct {
	// For are the names in the list that confirm nothing, Nobody among them.
	For  WaitList
	Disk bool
}

// Flow tells whether commits get anywhere. It goes by the commits that wait, whatever
// the cause, and by the list too, since an idle server has none. The zero value has seen nothing.
type Flow struct {
	last Commits
	held time.Duration
}

// Look takes a sample, some time after the last.
func (f *Flow) Look(elapsed time.Duration, now Commits) (why Holdup, stalled bool) {
	why.For = slices.DeleteFunc(slices.Clone(now.List), func(node string) bool {
		s, streams := now.Senders.Of(node)
		was, _ := f.last.Senders.Of(node)
		return streams && s.Flushed != 0 && (s.Flushed >= f.last.Flushed || s.Flushed > was.Flushed)
	})
	why.Disk = now.Writing && f.last.Writing && now.Flushed == f.last.Flushed
	if len(why.For) > 0 || why.Disk || now.Waiter != "" && now.Waiter == f.last.Waiter {
		f.held += min(elapsed, longestStep/2)
	} else {
		f.held = 0
	}
	f.last = now
	return why, f.held >= StallNotice
}
