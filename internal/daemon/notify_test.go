package daemon

import (
	"testing"

	"baton/hooks"
	"baton/internal/core"
	"baton/internal/record"
)

func TestStateForNotify(t *testing.T) {
	const active, standby, unfit, stopped = hooks.StateActive, hooks.StateStandby, hooks.StateUnfit, hooks.StateStopped
	for name, c := range map[string]struct {
		role      core.Role
		member    record.Member
		undemoted bool
		was, want hooks.State
	}{
		"no check has ended":        {role: core.RoleStandby, member: record.Member{Active: record.Starting}},
		"the link is not yet known": {role: core.RoleStandby, member: record.Member{Active: record.Fit, Obstacle: record.LinkDown}},
		"etcd is away at the start": {role: core.RoleStarting, member: record.Member{Active: record.Fit}, want: standby},
		"still promoting":           {role: core.RoleTakingOver, member: record.Member{Active: record.Fit}, was: standby, want: standby},
		"restarting in place":       {role: core.RoleActive, member: record.Member{Active: record.Unfit}, was: active, want: active},
		"waiting for a successor":   {role: core.RoleActive, member: record.Member{Obstacle: record.Leaving}, was: active, want: active},
		"still demoting":            {role: core.RoleDemoting, member: record.Member{Obstacle: record.Leaving}, was: active, want: active},
		"demoted to stop":           {role: core.RoleStandby, member: record.Member{Obstacle: record.Leaving}, was: active, want: stopped},
		"backing off":               {role: core.RoleStandby, member: record.Member{Active: record.Fit, Obstacle: record.BackingOff}, was: active, want: standby},
		"the demotion failed":       {role: core.RoleStandby, member: record.Member{Active: record.Fit}, undemoted: true, was: active, want: unfit},
		"a silent check":            {role: core.RoleStandby, member: record.Member{Active: record.NotResponding}, was: standby, want: unfit},
		"no carrier":                {role: core.RoleStandby, member: record.Member{Active: record.Fit, Obstacle: record.LinkDown, Trouble: "x"}, want: unfit},
		"a full run_dir":            {role: core.RoleStandby, member: record.Member{Active: record.Fit, Obstacle: record.HostNotReady}, want: unfit},
	} {
		if got := stateOf(&core.Local{Role: c.role, Member: c.member, Undemoted: c.undemoted}, c.was); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}
