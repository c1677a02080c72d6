package rules

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"

	"baton/internal/config"
)

// Role is the database user as which standbys replicate.
const Role = "replicator"

// Quote makes text one value in a settings file.
func Quote(text string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`, "\r", `\r`).Replace(text) + "'"
}

var settingName = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,62}(\.[A-Za-z_][A-Za-z0-9_]{0,62})?$`)
})

// Owned are the settings that only the driver may set.
var Owned = []string{
	"cluster_name", "hot_standby", "port", "primary_conninfo", "primary_slot_name", "promote_trigger_file",
	"recovery_target_timeline", "synchronous_standby_names", "unix_socket_directories",
}

// maxValue bounds a group-wide setting's value.
const maxValue = 4096

// CheckSetting says why a setting cannot be one for the whole group.
func CheckSetting(name, value string) error {
	lower := strings.ToLower(name)
	switch {
	case !settingName().MatchString(name) || slices.Contains([]string{"include", "include_dir", "include_if_exists"}, lower):
		return fmt.Errorf("%.70q is not the name of a setting", name)
	case slices.Contains(Owned, lower) || slices.Contains(Places, lower):
		return fmt.Errorf("%s is set by baton", lower)
	case len(value) > maxValue || strings.Contains(value, "\x00"):
		return fmt.Errorf("the value of %s must have at most %d bytes, and no NUL", lower, maxValue)
	}
	return nil
}

// Places are the settings by which Debian keeps a database's files apart from it.
var Places = []string{"data_directory", "external_pid_file", "hba_file", "ident_file"}

var lineName = regexp.MustCompile(`^\s*([\w.]+)`)

// Disable turns the lines of a settings file that set one of the names into comments, and returns the names that it found.
func Disable(text string, names []string) (_ string, found []string) {
	var out strings.Builder
	for line := range strings.Lines(text) {
		if match := lineName.FindStringSubmatch(line); match != nil && slices.Contains(names, strings.ToLower(match[1])) {
			found = append(found, strings.ToLower(match[1]))
			out.WriteString("# disabled by baton: ")
		}
		out.WriteString(line)
	}
	return out.String(), found
}

const includeNote = " # kept here by baton"

// Frame returns postgresql.conf with the driver's files included: one before the user's
// lines, which overrule it, and the others after them. Each may be missing, as in a backup that is restored elsewhere.
func Frame(text, first string, last ...string) string {
	var out strings.Builder
	include := func(path string) { out.WriteString("include_if_exists " + Quote(path) + includeNote + "\n") }
	include(first)
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		switch strings.TrimSpace(line) {
		case "include '../node.conf'": // of the scripts that came before the driver
			out.WriteString("include_if_exists '../node.conf'\n")
		default:
			if !strings.HasSuffix(strings.TrimSpace(line), includeNote) {
				out.WriteString(strings.TrimSuffix(line, "\n") + "\n")
			}
		}
	}
	for _, path := range last {
		include(path)
	}
	return out.String()
}

// Access is who the driver lets in.
type Access struct {
	// Nodes may replicate. One that is missing keeps its line, since it may be restarting in the middle of a rewind.
	Nodes map[string]netip.Addr
	// Clients may log in with a password.
	Clients []netip.Prefix
	// Owner is set if the user's lines lock the driver out. Once it has a line, it keeps it.
	Owner string
}

const (
	nodesBlock   = "the group's nodes"
	clientsBlock = "postgresql.clients"
)

// isNode reports whether a name from etcd could be a node's, and so stays text in a file.
func isNode(name string) bool { return config.CheckName(name) == nil }

// Admit returns pg_hba.conf with the driver's two blocks up to date. The nodes' block starts out at
// the top, and the clients' at the bottom, so that the user's own lines decide for clients.
func Admit(text string, a Access) string {
	_, old, _, _ := cutBlock(text, nodesBlock)
	var nodes []string
	for line := range strings.Lines(old) {
		_, node, _ := strings.Cut(strings.TrimSpace(line), " # ")
		away := node != "" && !a.Nodes[node].IsValid()
		if away || strings.HasPrefix(line, "local ") && a.Owner == "" {
			nodes = append(nodes, strings.TrimSpace(line))
		}
	}
	if a.Owner != "" {
		nodes = append(nodes, `local postgres "`+strings.ReplaceAll(a.Owner, `"`, `""`)+`" peer`)
	}
	for node, address := range a.Nodes {
		if address = address.WithZone(""); address.IsValid() && isNode(node) {
			nodes = append(nodes, fmt.Sprintf("host replication,postgres %s %s scram-sha-256 # %s", Role, netip.PrefixFrom(address, address.BitLen()), node))
		}
	}
	slices.Sort(nodes)
	var clients []string
	if len(a.Clients) > 0 {
		clients = []string{"host all " + Role + " all reject"} // it may read every file
	}
	for _, network := range a.Clients {
		clients = append(clients, fmt.Sprintf("host all all %s scram-sha-256", network.Masked()))
	}
	return putBlock(putBlock(text, nodesBlock, nodes, true), clientsBlock, clients, false)
}

func blockEnds(name string) (begin, end string) {
	return "# baton rewrites this block: " + name + "\n", "# end of baton's block: " + name + "\n"
}

func cutBlock(text, name string) (before, block, after string, found bool) {
	begin, end := blockEnds(name)
	text = strings.NewReplacer(strings.Replace(begin, "\n", "\r\n", 1), begin, strings.Replace(end, "\n", "\r\n", 1), end).Replace(text)
	if text != "" && !strings.HasSuffix(text, "\n") {
		text += "\n"
	}
	before, rest, begun := strings.Cut(text, begin)
	block, after, ended := strings.Cut(rest, end)
	if !begun || !ended { // with one end lost, nothing says which lines are the user's
		return strings.NewReplacer(begin, "", end, "").Replace(text), "", "", false
	}
	return before, block, after, true
}

func putBlock(text, name string, lines []string, atTop bool) string {
	before, _, after, found := cutBlock(text, name)
	if !found && atTop {
		before, after = "", before
	}
	begin, end := blockEnds(name)
	return before + begin + strings.Join(append(lines, end), "\n") + after
}
