// Package sdunit asks systemd about units, and starts and stops them, over D-Bus.
//
// It does not use go-systemd's connection, which wakes for every unit's
// signals, takes them from any sender, and panics on one of the wrong shape.
package sdunit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"sync/atomic"

	systemd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	systemdName = "org.freedesktop.systemd1"
	systemdPath = "/org/freedesktop/systemd1"
	manager     = systemdName + ".Manager"
	properties  = "org.freedesktop.DBus.Properties"
)

// SystemBus returns the address of the bus on which systemd answers.
func SystemBus() string {
	return cmp.Or(os.Getenv("DBUS_SYSTEM_BUS_ADDRESS"), "unix:path=/run/dbus/system_bus_socket")
}

// Conn is one connection. A call whose context ends closes it, since logging in and sending heed no context.
type Conn struct {
	bus     *dbus.Conn
	signals *signals
}

// Dial connects within ctx. The connection lasts until life ends.
func Dial(ctx, life context.Context, address string) (*Conn, error) {
	s := &signals{news: make(chan struct{}, 1)}
	bus, err := dbus.Dial(address, dbus.WithContext(life), dbus.WithSignalHandler(s))
	if err != nil {
		return nil, fmt.Errorf("%w; is D-Bus running?", err)
	}
	c := &Conn{bus, s}
	defer context.AfterFunc(ctx, c.Close)()
	if err = bus.Auth([]dbus.Auth{dbus.AuthExternal(strconv.Itoa(os.Geteuid()))}); err == nil {
		err = bus.Hello()
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close may be called more than once.
func (c *Conn) Close() { _ = c.bus.Close() }

// Unanswered words an error that came of asking about a unit within ctx.
func Unanswered(ctx context.Context, name string, err error) error {
	if ctx.Err() != nil {
		err = errors.New("no answer in time")
	}
	return fmt.Errorf("cannot ask systemd about %s over D-Bus: %w", name, err)
}

func (c *Conn) call(ctx context.Context, path dbus.ObjectPath, method string, args ...any) *dbus.Call {
	defer context.AfterFunc(ctx, c.Close)()
	return c.bus.Object(systemdName, path).CallWithContext(ctx, method, dbus.FlagNoAutoStart, args...)
}

// listen makes systemd's signals that match the options arrive as news.
func (c *Conn) listen(ctx context.Context, options ...dbus.MatchOption) error {
	defer context.AfterFunc(ctx, c.Close)()
	if err := c.bus.AddMatchSignalContext(ctx, append(options, dbus.WithMatchSender(systemdName))...); err != nil {
		return err
	}
	if c.signals.subscribed.Swap(true) {
		return nil
	}
	return c.call(ctx, systemdPath, manager+".Subscribe").Err
}

// signals merges what arrives. Anyone can send a signal, so it is only a reason to ask.
type signals struct {
	news       chan struct{}
	subscribed atomic.Bool
	lastJob    atomic.Pointer[endedJob]
}

// DeliverSignal runs in the connection's reader, which it must not hold up.
func (s *signals) DeliverSignal(_, _ string, signal *dbus.Signal) {
	if job, ok := endedJobIn(signal); ok {
		s.lastJob.Store(&job)
	}
	select {
	case s.news <- struct{}{}:
	default:
	}
}

func unitPath(name string) dbus.ObjectPath {
	return dbus.ObjectPath(systemdPath + "/unit/" + systemd.PathBusEscape(name))
}
