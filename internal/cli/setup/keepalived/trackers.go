package keepalived

import (
	"slices"
	"strings"
	"time"

	"baton/internal/cli/setup/keepalived/conf"
)

// The keywords that track, which also name the kinds of tracker.
const (
	trackScript    = "track_script"
	trackProcess   = "track_process"
	trackFile      = "track_file"
	trackInterface = "track_interface"
)

const maxWeight = 1<<31 - 1 // a file's; the others' differ little in meaning beyond their own limits

type trackerKey struct{ kind, name string }

// weight is how far a tracker shifts the priority. With 0, a failure is a fault.
type weight struct {
	at      conf.Place // of the line that gives it
	value   int
	reverse bool
}

// tracker is a vrrp_script, a vrrp_track_process or a track_file.
type tracker struct {
	block  *conf.Statement
	order  int
	used   bool
	weight weight

	script            script
	interval, timeout time.Duration
	timeoutAt         conf.Place
	rise, fall        int

	process           []string
	paramMatch        *string // nil if not given; "" asks for no further parameters
	fullCommand       bool
	quorum, quorumMax int // -1: not given
	terminateDelay    time.Duration

	file string
}

// tracked is an entry of a track_ list.
type tracked struct {
	conf.Place
	trackerKey
	weight *weight // nil: the tracker's own
	// direction is "reverse", "noreverse", or empty for the tracker's own.
	direction string
	// known is how many trackers were defined by this line.
	known int
}

func (t *translator) readTracker(block *conf.Statement) {
	k := &tracker{block: block, order: len(t.trackers), weight: weight{at: block.Place, value: 1}, quorum: -1, quorumMax: -1}
	key, known := trackerKey{trackFile, t.name(block)}, fileKeywords
	switch block.Words[0] {
	case "vrrp_script":
		key.kind, known, k.weight.value = trackScript, scriptKeywords, 0
	case "vrrp_track_process":
		key.kind, known = trackProcess, processKeywords
	}
	if t.trackers[key] != nil {
		t.noteRepeated(block)
		return
	}
	t.trackers[key] = k
	var user account
	for _, s := range t.statements(block, known) {
		switch keyword := s.Words[0]; {
		case !known.has(keyword):
			t.leaveOut(s, known)
		case keyword == "user":
			user = t.account(s, t.values(s, 2))
		default:
			t.readTrackerLine(k, s)
		}
	}
	k.script.user = user
}

func (t *translator) readTrackerLine(k *tracker, s *conf.Statement) {
	switch keyword := s.Words[0]; keyword {
	case "weight":
		most := 1
		reverse := len(s.Words) > 2 && s.Words[2] == "reverse"
		if reverse {
			most = 2
		}
		word := slices.Concat(t.values(s, most), []string{""})[0]
		k.weight = weight{at: s.Place, value: t.numberIn(s, keyword, word, -maxWeight, maxWeight), reverse: reverse}
	case "script":
		t.noBlock(s)
		if k.script = t.readScript(s); len(s.Words) > 2 {
			t.note(Lost, s.Place, "script: the words outside its quotes are left out, as keepalived leaves them out. If they are arguments, put the whole command in quotes")
		}
	case "interval":
		k.interval = t.seconds(s)
	case "timeout":
		k.timeout, k.timeoutAt = t.seconds(s), s.Place
	case "rise":
		k.rise = t.number(s, 0, 1000)
	case "fall":
		k.fall = t.number(s, 0, 1000)
	case "init_fail":
		t.note(Unneeded, s.Place, "init_fail: a node always starts unfit")
	case "process":
		if k.process = t.values(s, len(s.Words)); len(k.process) == 0 || k.process[0] == "" || strings.Contains(k.process[0], "$") || !isText(strings.Join(k.process, " ")) {
			t.badValue(s, keyword, "the name of a process")
		}
	case "param_match":
		k.paramMatch = new(t.value(s))
	case "full_command":
		t.values(s, 0)
		k.fullCommand = true
	case "quorum":
		k.quorum = t.number(s, 0, 65535)
	case "quorum_max":
		k.quorumMax = t.number(s, 0, 65535)
	case "terminate_delay", "delay":
		k.terminateDelay = t.seconds(s)
	case "fork_delay":
		t.note(Lost, s.Place, "fork_delay: a process counts at the next check. health.rise makes a node wait longer")
	case "file":
		if k.file = strings.Join(t.values(s, 1), ""); k.file == "" || strings.Contains(k.file, "${") || !isText(k.file) {
			t.badValue(s, keyword, "a path")
		}
	case "init_file":
		t.note(Lost, s.Place, "init_file: baton does not write the file. A missing one counts as 0")
	}
}

// readTracked reads NAME [weight N [reverse]]. A line has several only in a block that was written on one.
func (t *translator) readTracked(kind string, s *conf.Statement) (all []tracked) {
	for words := s.Words; len(words) > 0; words = words[1:] {
		switch word := bare(words[0]); {
		case len(all) > 0 && word == "weight":
			value := ""
			if len(words) > 1 {
				words, value = words[1:], words[1]
			}
			all[len(all)-1].weight = &weight{at: s.Place, value: t.numberIn(s, word, value, -maxWeight, maxWeight)}
		case len(all) > 0 && keywords("reverse noreverse no_reverse").has(word):
			all[len(all)-1].direction = word
		default:
			if kind == trackInterface {
				word = t.interfaceName(s, kind, word)
			} else if strings.Contains(word, "$") {
				t.badValue(s, kind, "a name")
			}
			if all = append(all, tracked{Place: s.Place, trackerKey: trackerKey{kind, word}, known: len(t.trackers)}); len(all) > 1 {
				t.note(Changed, s.Place, "each name on this line is read, though keepalived reads only the first")
			}
		}
	}
	return all
}

func (t *translator) noteUntracked() {
	for _, k := range t.trackers {
		if !k.used {
			t.note(Lost, k.block.Place, "%s%s: no instance tracks it, so keepalived does not use it either", k.block.Words[0], extent(k.block))
		}
	}
}
