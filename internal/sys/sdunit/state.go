package sdunit

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/godbus/dbus/v5"
)

var unitTypes = []string{".service", ".socket", ".target", ".device", ".mount", ".automount", ".swap", ".timer", ".path", ".slice", ".scope"}

// FullName adds ".service" to a name with no type, as systemctl does.
func FullName(name string) string {
	if slices.Contains(unitTypes, path.Ext(name)) {
		return name
	}
	return name + ".service"
}

// State is in systemd's words, to which each release may add.
type State struct {
	ID                string // it is not the name that was asked for if that is an alias
	Load, Active, Sub string
	Job               uint32 // 0 if none is queued or running
	// Parts are the units with PartOf= this one. A stop passes on to them, but its job does not wait for them.
	Parts []string
}

// State reads all properties in one call, so that they are of one moment.
func (c *Conn) State(ctx context.Context, name string) (s State, err error) {
	var all map[string]dbus.Variant
	if err := c.call(ctx, unitPath(name), properties+".GetAll", systemdName+".Unit").Store(&all); err != nil {
		return s, err
	}
	for name, field := range map[string]*string{"Id": &s.ID, "LoadState": &s.Load, "ActiveState": &s.Active, "SubState": &s.Sub} {
		if *field, _ = all[name].Value().(string); *field == "" {
			return s, fmt.Errorf("its answer lacks %s", name)
		}
	}
	if job, _ := all["Job"].Value().([]any); len(job) > 0 {
		s.Job, _ = job[0].(uint32)
	}
	s.Parts, _ = all["ConsistsOf"].Value().([]string)
	return s, nil
}

// Phase is what a State comes to.
type Phase uint8

// The phases.
const (
	Changing Phase = iota // on its way up or down, or about to be restarted
	Running
	Ended // and systemd has no plan to start it
)

// Phase also gives the reason, unless the unit is Running.
func (s State) Phase(name string) (Phase, string) {
	is := fmt.Sprintf("unit %s is %s (%s)", name, s.Active, s.Sub)
	stopped := s.Active == "inactive" || s.Active == "failed"
	switch {
	case s.Active == "active", s.Active == "reloading", s.Active == "refreshing":
		return Running, ""
	case strings.Contains(s.Sub, "auto-restart"), stopped && s.Job != 0:
		return Changing, is + ", and systemd is about to start it"
	case !stopped: // a restart may follow
		return Changing, is
	case s.Load == "not-found":
		return Ended, "systemd knows no unit " + name + "; see `systemctl list-unit-files`"
	case s.Load != "loaded":
		return Ended, is + ", and its load state is " + s.Load
	}
	return Ended, is
}
