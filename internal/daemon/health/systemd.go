package health

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	systemdName = "org.freedesktop.systemd1"
	systemdPath = "/org/freedesktop/systemd1"
	properties  = "org.freedesktop.DBus.Properties"
	busPatience = 5 * time.Second
)

var unitTypes = []string{".service", ".socket", ".target", ".device", ".mount", ".automount", ".swap", ".timer", ".path", ".slice", ".scope"}

// Systemd passes while the unit is active. It listens for the unit's changes until ctx ends.
//
// It does not use go-systemd's connection, which wakes for every unit's
// signals, takes them from any sender, and panics on one of the wrong shape.
func Systemd(ctx context.Context, name string, ends Ends) Probe {
	if !slices.Contains(unitTypes, path.Ext(name)) {
		name += ".service"
	}
	bus := cmp.Or(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), "unix:path=/run/dbus/system_bus_socket")
	return (&unit{life: ctx, name: name, bus: bus, ends: ends}).check
}

type unit struct {
	life      context.Context
	name, bus string
	ends      Ends

	mu       sync.Mutex
	conn     *dbus.Conn // nil until the next check connects
	followed string     // the unit whose signals conn gets; it is not name if that is an alias
	ran      bool       // it was seen running, and has not ended since
}

func (u *unit) check(ctx context.Context) Outcome {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.look(ctx)
}

// changed asks for the state, and does not take it from the signal: a unit passes through "failed" on its way to a restart.
func (u *unit) changed() {
	u.mu.Lock()
	defer u.mu.Unlock()
	// Asking loads a stopped unit, which may send another signal.
	if u.ran {
		u.look(u.life)
	}
}

func (u *unit) look(ctx context.Context) Outcome {
	ctx, cancel := impatient(ctx, busPatience)
	defer cancel()
	state, err := u.ask(ctx)
	if err != nil {
		if u.conn != nil {
			_ = u.conn.Close()
			u.conn = nil
		}
		if ctx.Err() != nil {
			err = errors.New("no answer in time")
		}
		return Outcome{NoAnswer, fmt.Sprintf("cannot ask systemd about %s over D-Bus: %v", u.name, err)}
	}
	o := state.outcome(u.name)
	switch o.Verdict {
	case Pass:
		u.ran = true
	case Ended:
		if u.ran {
			u.ends.report(o.Detail)
		}
		u.ran, o.Verdict = false, Fail
	}
	return o
}

func (u *unit) ask(ctx context.Context) (unitState, error) {
	fresh := u.conn == nil || !u.conn.Connected()
	if fresh {
		conn, err := dbus.Dial(u.bus, dbus.WithContext(u.life))
		if err != nil {
			return unitState{}, fmt.Errorf("%w; is D-Bus running?", err)
		}
		u.conn, u.followed = conn, ""
	}
	// Logging in and sending heed no context.
	conn := u.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if fresh {
		if err := u.subscribe(ctx); err != nil {
			return unitState{}, err
		}
	}
	state, err := u.read(ctx)
	if err != nil || state.id == u.followed {
		return state, err
	}
	u.followed = state.id
	err = conn.AddMatchSignalContext(ctx, dbus.WithMatchSender(systemdName), dbus.WithMatchObjectPath(unitPath(state.id)),
		dbus.WithMatchInterface(properties), dbus.WithMatchArg(0, systemdName+".Unit"))
	if err != nil {
		return state, err
	}
	return u.read(ctx) // it may have changed before the match was in place
}

func (u *unit) subscribe(ctx context.Context) error {
	if err := u.conn.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Geteuid()))}); err != nil {
		return err
	}
	if err := u.conn.Hello(); err != nil {
		return err
	}
	// Signals are taken at once and merged, since the library keeps a goroutine for each that waits.
	signals, news := make(chan *dbus.Signal, 16), make(chan struct{}, 1)
	u.conn.Signal(signals)
	go func() {
		defer close(news)
		for range signals {
			select {
			case news <- struct{}{}:
			default:
			}
		}
	}()
	go func() {
		for range news {
			u.changed()
		}
	}()
	return u.conn.Object(systemdName, systemdPath).CallWithContext(ctx, systemdName+".Manager.Subscribe", dbus.FlagNoAutoStart).Err
}

func unitPath(name string) dbus.ObjectPath {
	return dbus.ObjectPath(systemdPath + "/unit/" + systemd.PathBusEscape(name))
}

// read takes all properties in one call, so that they are of one moment.
func (u *unit) read(ctx context.Context) (s unitState, err error) {
	var all map[string]dbus.Variant
	call := u.conn.Object(systemdName, unitPath(u.name)).CallWithContext(ctx, properties+".GetAll", dbus.FlagNoAutoStart, systemdName+".Unit")
	if err := call.Store(&all); err != nil {
		return s, err
	}
	for name, field := range map[string]*string{"Id": &s.id, "LoadState": &s.load, "ActiveState": &s.active, "SubState": &s.sub} {
		if *field, _ = all[name].Value().(string); *field == "" {
			return s, fmt.Errorf("its answer lacks %s", name)
		}
	}
	if job, _ := all["Job"].Value().([]any); len(job) > 0 {
		s.hasJob = job[0] != uint32(0)
	}
	return s, nil
}

// unitState is in systemd's words, to which each release may add.
type unitState struct {
	id, load, active, sub string
	hasJob                bool
}

func (s unitState) outcome(name string) Outcome {
	is := fmt.Sprintf("unit %s is %s (%s)", name, s.active, s.sub)
	stopped := s.active == "inactive" || s.active == "failed"
	switch {
	case s.active == "active", s.active == "reloading", s.active == "refreshing":
		return passed
	case strings.Contains(s.sub, "auto-restart"), stopped && s.hasJob:
		return Outcome{Fail, is + ", and systemd is about to start it"}
	case !stopped: // on its way up, or down; a restart may follow
		return Outcome{Fail, is}
	case s.load == "not-found":
		return Outcome{Ended, "systemd knows no unit " + name + "; see `systemctl list-unit-files`"}
	case s.load != "loaded":
		return Outcome{Ended, is + ", and its load state is " + s.load}
	}
	return Outcome{Ended, is}
}
