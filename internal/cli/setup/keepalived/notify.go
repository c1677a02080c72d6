package keepalived

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/cli/setup/keepalived/conf"
	users "baton/internal/sys/account"
)

// states pairs the values of BATON_STATE with keepalived's.
var states = [...]struct{ baton, keepalived string }{{"active", "MASTER"}, {"standby", "BACKUP"}, {"unfit", "FAULT"}, {"stopped", "STOP"}}

// startFunction runs a script as keepalived does: in the background, so that no timeout kills it and its failure is nobody's.
// It still gives the script a head start. keepalived takes seconds from BACKUP to MASTER, and scripts count on that; baton takes milliseconds.
const startFunction = `# Each script gets 3 s before the next starts. None is ever killed.
start() { exec "$@" & n=0; while kill -0 $! 2>/dev/null && [ $((n += 1)) -le 60 ]; do sleep 0.05; done; }
`

// headStart is what startFunction may take on a busy host.
const headStart = 10 * time.Second

func (t *translator) readNotify(c *common, s *conf.Statement) {
	keyword := s.Words[0]
	if _, repeated := c.notifies[keyword]; repeated {
		t.noteRepeated(s)
		return
	}
	notify := t.readScript(s)
	if notify.argv == nil {
		return
	}
	if words := t.values(s, 3)[1:]; len(words) > 0 {
		// The usual cause is an argument outside the quotes, and the word may then be anything.
		if name := bare(words[0]); users.CheckName(name) != nil || !t.host.HasUser(name) {
			t.note(Lost, s.Place, "%s: the word after the script names its user, and this machine has no such user, so keepalived would not run it. "+
				"If that is an argument, put the whole command in quotes", keyword)
			return
		}
		notify.user = t.account(s, words)
	}
	t.noteDoubts(keyword, notify)
	if c.notifies == nil {
		c.notifies = map[string]script{}
	}
	c.notifies[keyword] = notify
}

// notice is a script that one state starts.
type notice struct {
	state string // as in BATON_STATE
	argv  []string
	user  string
	// withPriority says that the service's priority follows, which may yet change.
	withPriority bool
}

// notices lists an instance's or a group's scripts. The one for a state comes before the one for all.
func (t *translator) notices(c *common) (all []notice) {
	for _, state := range states {
		if s, ok := c.notifies["notify_"+strings.ToLower(state.keepalived)]; ok {
			all = append(all, notice{state: state.baton, argv: s.argv, user: t.userOf(s)})
		}
		if s, ok := c.notifies["notify"]; ok {
			more := []string{"INSTANCE", c.name, state.keepalived}
			if c.isGroup {
				more = []string{"GROUP", c.name, state.keepalived, "0"}
			}
			all = append(all, notice{state: state.baton, argv: slices.Concat(s.argv, more), user: t.userOf(s), withPriority: !c.isGroup})
		}
	}
	return all
}

// notifyHook is the one hook that starts all of a service's notify scripts.
func (s Service) notifyHook() (hook hooks.Command) {
	if len(s.notices) == 0 {
		return hook
	}
	hook.User = s.notices[0].user
	if slices.ContainsFunc(s.notices, func(n notice) bool { return n.user != hook.User }) {
		hook.User = root
	}
	hook.Shell = startFunction + "case $BATON_STATE in\n"
	for _, state := range states {
		var commands []string
		for _, n := range s.notices {
			if n.state != state.baton {
				continue
			}
			argv := n.argv
			if n.withPriority {
				argv = slices.Concat(argv, []string{strconv.Itoa(s.Priority)})
			}
			if n.user != hook.User {
				argv = slices.Concat([]string{"runuser", "-u", n.user, "--"}, argv)
			}
			commands = append(commands, "start "+shellWords(argv))
		}
		if len(commands) > 0 {
			hook.Shell += fmt.Sprintf("%s)\n  %s ;;\n", state.baton, strings.Join(commands, "\n  "))
			hook.Timeout = max(hook.Timeout, time.Duration(len(commands))*headStart)
		}
	}
	hook.Shell += "esac\n"
	return hook
}
