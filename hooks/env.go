package hooks

import (
	"slices"
	"strconv"
	"strings"
)

// Context is what a hook is told about its situation. It travels only in the
// environment, so that no name can ever be read as shell syntax.
type Context struct {
	Hook        string   `json:"hook,omitempty"`
	Service     string   `json:"service,omitempty"`
	Node        string   `json:"node,omitempty"`
	Role        string   `json:"role,omitempty"`
	Term        uint64   `json:"term,omitempty"`
	Reason      string   `json:"reason,omitempty"`
	VIPs        []string `json:"vips,omitempty"`
	Active      string   `json:"active,omitempty"`
	Previous    string   `json:"previous,omitempty"`
	FenceTarget string   `json:"fence_target,omitempty"`
	Standbys    []string `json:"standbys,omitempty"`
	DataSeq     uint64   `json:"data_seq,omitempty"`
}

// maxValue stays under the kernel's 128 KiB for one variable, past which exec fails.
const maxValue = 64 << 10

// Environ returns base with every BATON_* hook variable set, empty where it
// does not apply (term 0 is no term). It drops what is addressed to baton
// alone: a service that saw NOTIFY_SOCKET would report to systemd in its name.
func Environ(base []string, c Context) []string {
	number := func(n uint64) string {
		if n == 0 {
			return ""
		}
		return strconv.FormatUint(n, 10)
	}
	own := [][2]string{
		{"BATON_HOOK", c.Hook},
		{"BATON_SERVICE", c.Service},
		{"BATON_NODE", c.Node},
		{"BATON_ROLE", c.Role},
		{"BATON_TERM", number(c.Term)},
		{"BATON_REASON", c.Reason},
		{"BATON_VIPS", strings.Join(c.VIPs, " ")},
		{"BATON_ACTIVE", c.Active},
		{"BATON_PREVIOUS", c.Previous},
		{"BATON_FENCE_TARGET", c.FenceTarget},
		{"BATON_STANDBYS", strings.Join(c.Standbys, " ")},
		{"BATON_DATA_SEQ", number(c.DataSeq)},
	}
	env := make([]string, 0, len(base)+len(own))
	for _, entry := range base {
		entry = withoutNUL(entry)
		name, _, _ := strings.Cut(entry, "=")
		if !private(name) && !slices.ContainsFunc(own, func(v [2]string) bool { return v[0] == name }) {
			env = append(env, entry)
		}
	}
	for _, v := range own {
		env = append(env, v[0]+"="+cut(withoutNUL(v[1]), maxValue))
	}
	return env
}

func private(name string) bool {
	return name == "NOTIFY_SOCKET" || name == "WATCHDOG_PID" || name == "WATCHDOG_USEC" ||
		strings.HasPrefix(name, "LISTEN_") || strings.HasPrefix(name, "BATON_INTERNAL_")
}

func withoutNUL(s string) string { return strings.ReplaceAll(s, "\x00", "\uFFFD") }
