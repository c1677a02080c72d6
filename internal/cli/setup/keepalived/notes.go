package keepalived

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"baton/internal/cli/setup/keepalived/conf"
)

// Kind is what became of a line.
type Kind int

// The kinds, with the one that matters most first.
const (
	Lost Kind = iota
	Changed
	OtherHost
	Unneeded
)

func (k Kind) heading() string {
	return [...]string{
		Lost:      "Not carried over:",
		Changed:   "Carried over, with a difference:",
		OtherHost: "Left out by an @ condition:",
		Unneeded:  "Not needed by baton:",
	}[k]
}

// Note is about a line that did not carry over as it stands.
type Note struct {
	Kind Kind
	conf.Place
	Text string
}

// Notes are the body of a report.
type Notes []Note

// Sorted returns them by kind and place, each once.
func (notes Notes) Sorted() Notes {
	return slices.Compact(slices.SortedFunc(slices.Values(notes), func(a, b Note) int {
		return cmp.Or(cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.File, b.File), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Text, b.Text))
	}))
}

// String prints sorted notes under their headings, with an empty line before each heading.
func (notes Notes) String() string {
	var b strings.Builder
	for i, n := range notes {
		if i == 0 || n.Kind != notes[i-1].Kind {
			fmt.Fprintf(&b, "\n%s\n", n.Kind.heading())
		}
		fmt.Fprintf(&b, "  %s: %s\n", n.Place, n.Text)
	}
	return b.String()
}
