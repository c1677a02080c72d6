package keepalived

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"baton/internal/cli/setup/keepalived/conf"
)

// isPlaceholder recognises what a shell, envsubst, sed or a reader of a manual was meant to replace.
func isPlaceholder(word string) bool {
	return strings.ContainsAny(word, "$<>%`[]{}") || strings.HasPrefix(word, "@") || strings.HasPrefix(word, "__")
}

// badValue refuses a statement. Capitals alone make a placeholder only where a value has failed to parse.
func (t *translator) badValue(s *conf.Statement, what, want string) {
	capitals := func(word string) bool {
		return word == strings.ToUpper(word) && strings.ContainsFunc(word, unicode.IsUpper) && !strings.Contains(word, ":")
	}
	if slices.ContainsFunc(s.Words, isPlaceholder) || slices.ContainsFunc(s.Words, capitals) {
		t.fail(s.Place, "%s needs %s, and has a placeholder that nothing defines for the host %q. If this is a template, %s", what, want, t.host.ID, conf.RenderFirst)
		return
	}
	t.fail(s.Place, "%s needs %s", what, want)
}

// values returns up to most words after the keyword, and notes whatever else the statement has.
func (t *translator) values(s *conf.Statement, most int) []string {
	if len(s.Words) > most+1 {
		t.note(Lost, s.Place, "%s: the last %d of its words mean nothing there, so keepalived ignores them too", s.Words[0], len(s.Words)-most-1)
	}
	t.noBlock(s)
	return s.Words[1:min(len(s.Words), most+1)]
}

func (t *translator) noBlock(s *conf.Statement) {
	if len(s.Block) > 0 {
		t.note(Lost, s.Place, "the block here%s: it belongs to no keyword that takes one", extent(s))
	}
}

// value returns the one word after the keyword, or "".
func (t *translator) value(s *conf.Statement) string {
	return bare(strings.Join(t.values(s, 1), ""))
}

// bare drops the semicolon that habit puts after a value.
func bare(word string) string { return strings.TrimRight(strings.TrimSpace(word), ";") }

func (t *translator) number(s *conf.Statement, lowest, highest int) int {
	return t.numberIn(s, s.Words[0], t.value(s), lowest, highest)
}

func (t *translator) numberIn(s *conf.Statement, what, word string, lowest, highest int) int {
	n, err := strconv.Atoi(bare(word))
	if err != nil || n < lowest || n > highest {
		t.badValue(s, what, "a whole number from "+strconv.Itoa(lowest)+" to "+strconv.Itoa(highest))
		return lowest
	}
	return n
}

// maxSeconds keeps an interval times a count within what baton takes.
const maxSeconds = 86400

func (t *translator) seconds(s *conf.Statement) time.Duration {
	n, err := strconv.ParseFloat(strings.TrimSuffix(t.value(s), "s"), 64) // keepalived warns of the unit, and takes the number
	if inRange := n >= 0 && n <= maxSeconds; err != nil || !inRange {
		t.badValue(s, s.Words[0], "a number of seconds up to "+strconv.Itoa(maxSeconds)+", such as 2 or 0.5")
		return 0
	}
	return time.Duration(n * float64(time.Second)).Round(time.Microsecond)
}

// name returns the one that follows the keyword of a block.
func (t *translator) name(s *conf.Statement) string {
	switch {
	case len(s.Words) < 2 || s.Words[1] == "" || strings.ContainsAny(s.Words[1], "$<`") || !isText(s.Words[1]):
		t.badValue(s, s.Words[0], "a name")
		return ""
	case !s.HasBlock():
		t.fail(s.Place, "%s needs a block; add its { and }", s.Words[0])
	case len(s.Words) > 2:
		t.fail(s.Place, "%s takes one name; remove the other words, or quote them all", s.Words[0])
	}
	return s.Words[1]
}

// entries returns the lines of a list.
func (t *translator) entries(s *conf.Statement) []*conf.Statement {
	switch {
	case !s.HasBlock():
		t.fail(s.Place, "%s needs its list between { and }", s.Words[0])
	case len(s.Words) > 1:
		t.note(Lost, s.Place, "%s: the words before its { mean nothing there, so keepalived ignores them too", s.Words[0])
	}
	for _, entry := range s.Block {
		t.noBlock(entry)
	}
	return s.Block
}

func (t *translator) interfaceName(s *conf.Statement, what, word string) string {
	word = bare(word)
	odd := func(c rune) bool { return c <= ' ' || c > '~' || c == '/' || c == ':' }
	if word == "" || len(word) > 15 || isPlaceholder(word) || strings.ContainsFunc(word, odd) {
		t.badValue(s, what, "the name of an interface, as `ip link` lists them")
	}
	return word
}

// isText reports whether a word can stand in a YAML file and in an argument.
func isText(word string) bool { return utf8.ValidString(word) && !strings.Contains(word, "\x00") }

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }
