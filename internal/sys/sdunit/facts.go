package sdunit

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
)

// Facts are a unit's settings, mostly under systemd's names. Those that its type lacks are zero.
type Facts struct {
	UnitFileState, Type, KillMode, User string
	// Result is why the unit last failed, or "success".
	Result                                                  string
	RemainAfterExit, SendSIGKILL, NeedDaemonReload          bool
	RefuseManualStart, RefuseManualStop                     bool
	After, WantedBy, UpheldBy, TriggeredBy, Triggers, Parts []string
	// NeededBy are the units that start this one, and stop with it.
	NeededBy []string
	// The timeouts are zero if there is none. TimeoutStop applies to each of the StopCommands, and again to the signal.
	TimeoutStart, TimeoutStop time.Duration
	StopCommands              int
	// Command is the first of ExecStart, with its arguments.
	Command []string
	// Groups are Group and SupplementaryGroups.
	Groups              []string
	AmbientCapabilities uint64
}

// Facts reads a unit's settings.
func (c *Conn) Facts(ctx context.Context, name string) (Facts, error) {
	var all map[string]dbus.Variant
	if err := c.call(ctx, unitPath(name), properties+".GetAll", "").Store(&all); err != nil {
		return Facts{}, err
	}
	text := func(key string) string { v, _ := all[key].Value().(string); return v }
	flag := func(key string) bool { v, _ := all[key].Value().(bool); return v }
	list := func(key string) []string { v, _ := all[key].Value().([]string); return slices.Sorted(slices.Values(v)) }
	number := func(key string) uint64 { v, _ := all[key].Value().(uint64); return v }
	commands := func(key string) int { v, _ := all[key].Value().([][]any); return len(v) }
	timeout := func(key string) time.Duration {
		micros := max(number(key), number("TimeoutUSec")) // only a service has one for each direction
		if micros > math.MaxInt64/1000 {
			return 0
		}
		return time.Duration(micros) * time.Microsecond
	}
	var command []string
	if starts, _ := all["ExecStart"].Value().([][]any); len(starts) > 0 && len(starts[0]) > 1 {
		command, _ = starts[0][1].([]string)
	}
	return Facts{
		Command: command, Groups: append(strings.Fields(text("Group")), list("SupplementaryGroups")...), AmbientCapabilities: number("AmbientCapabilities"),
		UnitFileState: text("UnitFileState"), Type: text("Type"), KillMode: text("KillMode"), User: text("User"), Result: text("Result"),
		RemainAfterExit: flag("RemainAfterExit"), SendSIGKILL: flag("SendSIGKILL"), NeedDaemonReload: flag("NeedDaemonReload"),
		RefuseManualStart: flag("RefuseManualStart"), RefuseManualStop: flag("RefuseManualStop"),
		After: list("After"), WantedBy: list("WantedBy"), UpheldBy: list("UpheldBy"),
		TriggeredBy: list("TriggeredBy"), Triggers: list("Triggers"), Parts: list("ConsistsOf"),
		NeededBy:     slices.Concat(list("RequiredBy"), list("BoundBy")),
		TimeoutStart: timeout("TimeoutStartUSec"), TimeoutStop: timeout("TimeoutStopUSec"),
		StopCommands: commands("ExecStop") + commands("ExecStopPost"),
	}, nil
}
