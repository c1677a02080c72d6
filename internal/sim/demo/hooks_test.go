package demo

import (
	"strings"
	"testing"
)

func TestTwoActive(t *testing.T) {
	for story, broken := range map[string]bool{
		"+a -a +b -b +a": false,
		"+a +a -a +b":    false,
		"+a +b -a":       true,
		"+a -c +b":       true,
	} {
		var events []hookEvent
		for word := range strings.FieldsSeq(story) {
			hook := map[byte]string{'+': promotion, '-': "become_standby_from_active"}[word[0]]
			events = append(events, hookEvent{node: word[1:], hook: hook})
		}
		if err := twoActive(events); (err != nil) != broken {
			t.Errorf("%s: %v", story, err)
		}
	}
}
