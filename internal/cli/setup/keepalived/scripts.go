package keepalived

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"baton/internal/cli/setup/keepalived/conf"
	users "baton/internal/sys/account"
)

const (
	root        = "root"
	defaultUser = "keepalived_script"
)

// account is a user's name, or empty for the default.
type account string

// account reads USER [GROUP].
func (t *translator) account(s *conf.Statement, words []string) account {
	if len(words) == 0 || isPlaceholder(words[0]) || users.CheckName(bare(words[0])) != nil {
		t.badValue(s, s.Words[0], "the name of a user")
		return ""
	}
	name := bare(words[0])
	if len(words) > 1 && bare(words[1]) != name {
		t.note(Changed, s.Place, "%s: the script gets its user's own groups, and not the one that is named", s.Words[0])
	}
	if !t.host.HasUser(name) {
		t.note(Changed, s.Place, "%s: this machine has no such user, and baton does not start on a host without it", s.Words[0])
	}
	return account(name)
}

// userOf is always written out. Under the shipped unit baton then refuses to start, rather than run root's scripts as its own user.
func (t *translator) userOf(s script) string {
	if user := cmp.Or(s.user, t.user); user != "" {
		return string(user)
	}
	if t.host.HasUser(defaultUser) {
		return defaultUser
	}
	return root
}

// script is a command that keepalived runs directly, with no shell.
type script struct {
	conf.Place
	text string
	argv []string
	user account
}

func (t *translator) readScript(s *conf.Statement) script {
	text := strings.TrimSpace(strings.Join(s.Words[1:min(2, len(s.Words))], ""))
	argv, err := conf.Fields(text)
	switch keyword := s.Words[0]; {
	case err != nil:
		t.fail(s.Place, "%s: inside the command, %v", keyword, err)
	case len(argv) == 0 || argv[0] == "" || strings.HasPrefix(argv[0], "-"):
		t.fail(s.Place, "%s needs a command", keyword)
	case !isText(text) || !isText(strings.Join(argv, " ")):
		t.fail(s.Place, "%s: the command is not UTF-8 text; save the file as UTF-8, or put the command in a script", keyword)
	case strings.Contains(argv[0], "${") || strings.HasPrefix(argv[0], "$") && !strings.HasPrefix(argv[0], "$("):
		t.badValue(s, keyword, "a program")
	default:
		return script{Place: s.Place, text: text, argv: argv}
	}
	return script{}
}

// noteDoubts is about a script that will not do what it seems to, under baton as under keepalived.
func (t *translator) noteDoubts(keyword string, s script) {
	program := s.argv[0]
	operator := func(word string) bool {
		word = strings.TrimLeft(word, "12")
		return strings.HasPrefix(word, "|") || strings.HasPrefix(word, "&") || strings.HasPrefix(word, ">") ||
			strings.HasPrefix(word, "`") || strings.HasPrefix(word, "$") || strings.HasSuffix(word, ";")
	}
	if slices.ContainsFunc(s.argv, operator) && !slices.Contains(s.argv, "-c") {
		t.note(Changed, s.Place, "%s: its |, &&, > or $ reaches the program as an argument, as in keepalived 2, and may make it fail every time. "+
			"If it was written for keepalived 1, which used a shell, put it in a script", keyword)
	}
	if strings.Contains(program, "/") && !filepath.IsAbs(program) {
		t.note(Changed, s.Place, "%s: its path is relative, and baton starts from the folder of the new file; write the full path", keyword)
	}
}

// shellWords quotes argv for /bin/sh, so that each word stays as it is.
func shellWords(argv []string) string {
	words := slices.Clone(argv)
	for i, word := range words {
		if word == "" || strings.Trim(word, letters+"0123456789/._-:,+@") != "" {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
