package postgresql

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"baton/internal/resource/postgresql/rules"
)

const defaults = `# baton rewrites this file. To change one of these, set it in postgresql.conf.
listen_addresses = '*'
wal_log_hints = on                   # for pg_rewind
wal_keep_size = 1GB                  # for a standby that has no slot on a new primary yet
max_slot_wal_keep_size = 8GB         # a standby that is further behind is copied afresh
wal_sender_timeout = 5s
wal_receiver_timeout = 5s
wal_receiver_status_interval = 1s
wal_retrieve_retry_interval = 100ms  # how soon a standby finds a new or restarted primary
`

func setting(name, value string) string { return name + " = " + rules.Quote(value) + "\n" }

// configure makes the server's files say what the driver needs, whatever was done to them. The wait list
// and the upstream stay as they are. It reports whether a running server has something new to read.
func (s *server) configure() (changed bool, err error) {
	note := func(did bool, failure error) { changed, err = changed || did, errors.Join(err, failure) }
	for name, text := range map[string]string{
		syncConf: syncText(rules.WaitList{rules.Nobody}), upstreamConf: upstreamText("", ""),
	} {
		if !s.exists(s.inHome(name)) {
			note(s.put(s.inHome(name), text))
		}
	}
	note(s.put(s.inHome(nodeConf), "# baton rewrites this file.\n"+
		setting("cluster_name", s.host.Node)+setting("port", strconv.Itoa(s.Port))+setting("unix_socket_directories", s.SocketDir)+
		setting("hot_standby", "on")+setting("recovery_target_timeline", "latest")+
		"include '"+syncConf+"'\ninclude '"+upstreamConf+"'\n"))
	note(s.put(s.inData(defaultsConf), defaults))
	for name, text := range map[string]string{groupConf: groupText(nil), backupConf: backupText(facts{})} {
		if !s.exists(s.inData(name)) {
			note(s.put(s.inData(name), text))
		}
	}
	note(s.edit(s.inData(mainConf), func(text string) string {
		return rules.Frame(text, defaultsConf, groupConf, backupConf, filepath.Join("..", filepath.Base(Home(s.DataDir)), nodeConf))
	}))
	if s.exists(s.inData(autoConf)) {
		var undone []string
		note(s.edit(s.inData(autoConf), func(text string) string {
			text, undone = rules.Disable(text, rules.Owned)
			return text
		}))
		if len(undone) > 0 {
			s.warn("undid ALTER SYSTEM SET %s, which only baton may set", strings.Join(undone, ", "))
		}
	}
	return changed, err
}

// insistOnFlush overrules a server-wide synchronous_commit that waits for no standby. It goes where nothing overrules it in turn.
func (s *server) insistOnFlush(found string) error {
	text, _ := s.read(s.inData(autoConf)) // it may be missing
	if strings.HasSuffix(text, setting("synchronous_commit", "on")) {
		return nil
	}
	text, _ = rules.Disable(text, []string{"synchronous_commit"})
	s.warn("setting synchronous_commit back from %s to on, since a failover would lose commits; set it for a session, a user or a database", found)
	return s.write(s.inData(autoConf), strings.TrimSuffix(text, "\n")+"\n"+setting("synchronous_commit", "on"))
}

// backupText lets a base backup start elsewhere, where node.conf is missing. It starts as a standby,
// and a hot one needs the limits that this server runs with, which the files may not have.
func backupText(f facts) string {
	const head = "# baton rewrites this file. It matters only to a backup that is started outside the group.\n"
	if !f.Limits.Exceed(f.Wanted) {
		return head
	}
	return head + "# The server ran with higher limits than its files ask for, so the backup takes connections only once it is promoted.\n" +
		setting("hot_standby", "off")
}

func groupText(settings map[string]string) string {
	text := "# baton rewrites this file, with the settings of the whole group.\n"
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		text += setting(name, settings[name])
	}
	return text
}

func syncText(list rules.WaitList) string {
	return setting("synchronous_standby_names", list.Setting())
}

// waitFor changes whom commits wait for.
func (s *server) waitFor(list rules.WaitList) error {
	return s.reloadAfter(s.put(s.inHome(syncConf), syncText(list)))
}

var syncLine = regexp.MustCompile(`^synchronous_standby_names = '([^']*)'`)

// waitList is what waitFor was last given. A file that says nothing usable holds every commit.
func (s *server) waitList() rules.WaitList { return s.waitListIn(s.inHome(syncConf)) }

func (s *server) waitListIn(path string) rules.WaitList {
	text, _ := s.read(path)
	if match := syncLine.FindStringSubmatch(text); match != nil {
		if list, ok := rules.ParseWaitList(match[1]); ok {
			return list
		}
	}
	return rules.WaitList{rules.Nobody}
}

func upstreamText(conninfo, slot string) string {
	return setting("primary_conninfo", conninfo) + setting("primary_slot_name", slot)
}

func (s *server) streamFrom(conninfo, slot string) error {
	return s.reloadAfter(s.put(s.inHome(upstreamConf), upstreamText(conninfo, slot)))
}

// reloadAfter takes the outcome of a change of the files, and has a running server read it.
func (s *server) reloadAfter(changed bool, err error) error {
	if changed {
		s.reload()
	}
	if err != nil {
		return fmt.Errorf("cannot change PostgreSQL's settings: %w", err)
	}
	return nil
}
