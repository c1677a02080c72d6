package hooks

import (
	"slices"
	"strconv"
	"strings"

	"baton/internal/sys/printable"
)

// Context is what a hook is told about its situation. It travels only in the
// environment, so that no name can ever be read as shell syntax.
type Context struct {
	Hook        string   `json:"hook,omitempty"`         // BATON_HOOK: the hook's name
	Service     string   `json:"service,omitempty"`      // BATON_SERVICE: the group's name
	Node        string   `json:"node,omitempty"`         // BATON_NODE: this node
	Role        string   `json:"role,omitempty"`         // BATON_ROLE: this node's role
	Term        uint64   `json:"term,omitempty"`         // BATON_TERM: a number that rises with each new holder of the lock
	Reason      string   `json:"reason,omitempty"`       // BATON_REASON: why the hook runs
	VIPs        []string `json:"vips,omitempty"`         // BATON_VIPS: the floating addresses
	Active      string   `json:"active,omitempty"`       // BATON_ACTIVE: the active node
	Previous    string   `json:"previous,omitempty"`     // BATON_PREVIOUS: the node that was active before
	FenceTarget string   `json:"fence_target,omitempty"` // BATON_FENCE_TARGET: the node to fence
	Standbys    []string `json:"standbys,omitempty"`     // BATON_STANDBYS: the fit standbys
	DataSeq     uint64   `json:"data_seq,omitempty"`     // BATON_DATA_SEQ: the number of the latest change of data
	State       State    `json:"state,omitempty"`        // BATON_STATE: for notify, what the node has become
}

// State is what the notify hook is told.
type State string

// The states.
const (
	StateActive  State = "active"  // the node serves
	StateStandby State = "standby" // it does not, and nothing is wrong with it
	StateUnfit   State = "unfit"   // it does not, and could not
	StateStopped State = "stopped" // baton has stopped on it
)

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
		{"BATON_STATE", string(c.State)},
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
		env = append(env, v[0]+"="+printable.Cut(withoutNUL(v[1]), maxValue))
	}
	return env
}

func private(name string) bool {
	return name == "NOTIFY_SOCKET" || name == "WATCHDOG_PID" || name == "WATCHDOG_USEC" ||
		strings.HasPrefix(name, "LISTEN_") || strings.HasPrefix(name, "BATON_INTERNAL_")
}

func withoutNUL(s string) string { return strings.ReplaceAll(s, "\x00", "\uFFFD") }
