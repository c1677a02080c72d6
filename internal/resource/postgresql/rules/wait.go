package rules

import (
	"fmt"
	"hash/crc32"
	"regexp"
	"slices"
	"strings"
	"time"
)

// Nobody is a name that no node can have. While commits wait for it, none is acknowledged.
const Nobody = "(nobody)"

// WaitList is whom a commit waits for: every one of them. Their order is their priority, from 1.
type WaitList []string

// Setting returns the value of synchronous_standby_names. The names must be nodes' names, or Nobody.
func (w WaitList) Setting() string {
	w = slices.DeleteFunc(slices.Clone(w), func(name string) bool { return name != Nobody && !isNode(name) })
	if len(w) == 0 {
		return ""
	}
	return fmt.Sprintf(`FIRST %d ("%s")`, len(w), strings.Join(w, `","`))
}

var waitListForm = regexp.MustCompile(`^FIRST \d+ \("([^' ]+)"\)$`)

// ParseWaitList undoes Setting. It is false for any other value, which promises nothing.
func ParseWaitList(setting string) (WaitList, bool) {
	match := waitListForm.FindStringSubmatch(setting)
	if match == nil {
		return nil, setting == ""
	}
	if w := WaitList(strings.Split(match[1], `","`)); w.Setting() == setting {
		return w, true
	}
	return nil, false
}

// Nodes returns the list without Nobody.
func (w WaitList) Nodes() WaitList {
	return slices.DeleteFunc(slices.Clone(w), func(name string) bool { return name == Nobody })
}

// Covers reports whether w has each of other's nodes.
func (w WaitList) Covers(other WaitList) bool {
	return !slices.ContainsFunc(other.Nodes(), func(node string) bool { return !slices.Contains(w, node) })
}

// AtLeast holds every commit, if the list has fewer nodes than least.
func (w WaitList) AtLeast(least int) WaitList {
	if w = w.Nodes(); len(w) < least {
		return append(w, Nobody)
	}
	return w
}

// AboutToEmpty reports whether the list holds every commit only until the mode is set, which may leave no name in it.
func (w WaitList) AboutToEmpty(least int) bool {
	return least == 0 && len(w) > 0 && len(w.Nodes()) == 0
}

// Change sorts the nodes of a change of mode. No commit may pass a node in Kept at any time during it.
type Change struct{ Kept, Leaving, Joining WaitList }

// PlanChange compares the list in force with the wanted nodes. The promised ones are kept even if the list has lost them.
func PlanChange(current WaitList, wanted, promised []string) (c Change) {
	for _, name := range current.Nodes() {
		if slices.Contains(wanted, name) {
			c.Kept = append(c.Kept, name)
		} else {
			c.Leaving = append(c.Leaving, name)
		}
	}
	for _, name := range wanted {
		switch {
		case slices.Contains(c.Kept, name):
		case slices.Contains(promised, name):
			c.Kept = append(c.Kept, name)
		default:
			c.Joining = append(c.Joining, name)
		}
	}
	return c
}

// Sender is a row of pg_stat_replication.
type Sender struct {
	Name      string `json:"name"`
	Streaming bool   `json:"streaming"`
	Flushed   LSN    `json:"flushed"`
	Replayed  LSN    `json:"replayed"`
	// Priority is its place in the list that it has last read, or 0.
	Priority int `json:"priority"`
	// State is sync_state: async, potential, sync or quorum.
	State string `json:"state"`
}

// Senders are all of a primary's.
type Senders []Sender

// Of returns the one sender that streams under a node's name. With two, either could confirm a commit in the other's place.
func (senders Senders) Of(node string) (Sender, bool) {
	found := senders.named(node)
	if len(found) != 1 || found[0].Name != node {
		return Sender{}, false
	}
	return found[0], true
}

func (senders Senders) named(node string) Senders {
	return slices.DeleteFunc(slices.Clone(senders), func(s Sender) bool { return !s.Streaming || !strings.EqualFold(s.Name, node) })
}

// Follow reports whether each node of the list streams, and each sender has read this very list.
func (senders Senders) Follow(w WaitList) bool {
	for _, node := range w.Nodes() {
		if _, ok := senders.Of(node); !ok {
			return false
		}
	}
	return !slices.ContainsFunc(senders, func(s Sender) bool { return s.Streaming && s.Priority != slices.Index(w, s.Name)+1 })
}

// Reach reports whether each node streams, and has flushed to within slack of a position.
func (senders Senders) Reach(nodes []string, position LSN, slack uint64) bool {
	return !slices.ContainsFunc(nodes, func(node string) bool {
		s, ok := senders.Of(node)
		return !ok || s.Flushed == 0 || s.Flushed.Behind(position) > slack
	})
}

// Confirming returns the senders with Flushed cut back to what lets a commit through, which for remote_apply is the replay.
func (senders Senders) Confirming(synchronousCommit string) Senders {
	if synchronousCommit != "remote_apply" {
		return senders
	}
	applied := slices.Clone(senders)
	for i, s := range applied {
		applied[i].Flushed = min(s.Flushed, s.Replayed)
	}
	return applied
}

// WaitsForFlush reports whether a value of synchronous_commit has a commit wait until the standbys have it on disk.
func WaitsForFlush(synchronousCommit string) bool {
	return synchronousCommit == "on" || synchronousCommit == "remote_apply"
}

// Breach says why a commit may be acknowledged without one of the promised standbys, or is "".
func Breach(promised []string, names, synchronousCommit string, senders Senders) string {
	list, _ := ParseWaitList(names)
	for _, node := range promised {
		switch {
		case !slices.Contains(list, node):
			return "synchronous_standby_names has lost " + node
		case !WaitsForFlush(synchronousCommit):
			return "synchronous_commit is " + synchronousCommit
		case len(senders.named(node)) > 1:
			return "two standbys call themselves " + node
		}
	}
	return ""
}

const (
	// StallLimit is how long commits wait for a standby that gets nowhere.
	StallLimit = 3 * time.Second
	// Near is how far behind a standby may be, for commits to begin waiting for it.
	Near = 16 << 20
	// longestStep keeps a time in which nobody looked from counting against a standby.
	longestStep = time.Second
)

// Progress judges standbys by what the primary sees of them. The zero value has seen nothing.
type Progress struct {
	flushed  LSN // the primary's, at the last look
	standbys map[string]pace
}

type pace struct {
	flushed LSN
	stuck   time.Duration
	keeping bool
}

// Look takes a sample, some time after the last, and returns those of the nodes that keep up.
// A promised node starts out as one of them, so that it has StallLimit to connect.
func (p *Progress) Look(elapsed time.Duration, flushed LSN, senders Senders, nodes, promised []string) (keeping []string) {
	next := map[string]pace{}
	for _, node := range nodes {
		was, known := p.standbys[node]
		if !known {
			was.keeping = slices.Contains(promised, node)
		}
		s, streams := senders.Of(node)
		streams = streams && s.Flushed != 0 && s.State != "potential"
		due := p.flushed
		if due == 0 {
			due = flushed
		}
		advanced := was.flushed != 0 && s.Flushed > was.flushed
		now := pace{flushed: max(was.flushed, s.Flushed), keeping: was.keeping}
		if streams && (s.Flushed >= due || advanced) {
			now.keeping = was.keeping || s.Flushed >= due || s.Flushed.Behind(flushed) <= Near
		} else if now.stuck = was.stuck + min(elapsed, longestStep); now.stuck >= StallLimit {
			now.keeping = false
		}
		if !streams {
			now.flushed = 0 // it may come back rewound
		}
		if next[node] = now; now.keeping {
			keeping = append(keeping, node)
		}
	}
	p.flushed, p.standbys = flushed, next
	return keeping
}

// SlotPrefix begins the name of each replication slot that is the driver's.
const SlotPrefix = "baton_"

var notInSlotName = regexp.MustCompile(`[^a-z0-9]`)

// SlotName is that of a node's slot. PostgreSQL allows fewer characters than baton, so a checksum keeps similar names apart.
func SlotName(node string) string {
	return fmt.Sprintf("%s%.40s_%08x", SlotPrefix, notInSlotName.ReplaceAllString(strings.ToLower(node), "_"), crc32.ChecksumIEEE([]byte(node)))
}
