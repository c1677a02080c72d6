package hooks

import (
	"strings"
	"testing"
	"unicode/utf8"
)

func TestFloodWithStuckLog(t *testing.T) {
	t.Parallel()
	lines := make(chan string) // unread until Run has returned
	res := Run(t.Context(), Spec{
		Command: Command{Shell: `yes é | head -n 9000 | tr -d '\n'; echo; seq 100000; exit 1`},
		OnLine:  func(line string) { lines <- line },
	})
	if res.LastWords != "99998 | 99999 | 100000" {
		t.Errorf("last words %q", res.LastWords)
	}
	if first := <-lines; len(first) > maxLine || !utf8.ValidString(first) || !strings.HasSuffix(first, lineCutNote) {
		t.Errorf("first line %q", first)
	}
	count := 1
	for <-lines != outputCutNote {
		count++
	}
	if count != maxLines {
		t.Errorf("%d lines", count)
	}
	var text transcript
	text.write([]byte("x" + strings.Repeat("€", 500)))
	if words := text.lastWords(); len(words) != 298 || !utf8.ValidString(words) {
		t.Errorf("long last words %q", words)
	}
}
