package config

import (
	"regexp"
	"slices"
	"strings"
	"sync"
)

// An agent's metadata does not mark secrets, so they are told by their names.
const secretWords = `pass|pwd|secret|token|key|cred|community`

var (
	secretName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`(?i)` + secretWords) })
	// secretInside finds one within a value, as in the mount options "user=a,password=b" or in "https://a:b@host".
	secretInside = sync.OnceValue(func() *regexp.Regexp {
		return regexp.MustCompile(`(?i)(?:` + secretWords + `)\w*(?:=| +)(?:"([^"]+)"|'([^']+)'|([^,;&\s]+))|://[^/:@\s]*:([^\s]+)@`)
	})
)

// Hide replaces the secrets among the step's parameters, wherever text repeats them.
func (s Step) Hide(text string) string {
	if len(s.Params) == 0 {
		return text
	}
	var secrets []string
	for name, value := range s.Params {
		if secretName().MatchString(name) {
			// Output is read line by line, and a shell squeezes blanks.
			secrets = append(secrets, strings.Fields(value)...)
		}
		for _, match := range secretInside().FindAllStringSubmatch(value, -1) {
			secrets = append(secrets, strings.Fields(strings.Join(match[1:], ""))...)
		}
	}
	// These are switches, such as check_passwd_use_empty.
	secrets = slices.DeleteFunc(secrets, func(word string) bool {
		return slices.Contains([]string{"0", "1", "true", "false", "yes", "no"}, word)
	})
	slices.SortFunc(secrets, func(a, b string) int { return len(b) - len(a) }) // one may begin with another
	var pairs []string
	for _, secret := range secrets {
		pairs = append(pairs, secret, "***")
	}
	return strings.NewReplacer(pairs...).Replace(text)
}
