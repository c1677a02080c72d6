package sdunit

import (
	"context"
	"os"

	"github.com/godbus/dbus/v5"
)

// ManageUnits is the polkit action that covers every Verb.
const ManageUnits = systemdName + ".manage-units"

// Allows asks polkit whether a user may do that to a unit. Only root may ask.
func (c *Conn) Allows(ctx context.Context, uid int32, verb Verb, id string) (bool, error) {
	const polkit = "org.freedesktop.PolicyKit1"
	subject := struct {
		Kind    string
		Details map[string]dbus.Variant
	}{"unix-process", map[string]dbus.Variant{
		"pid": dbus.MakeVariant(uint32(os.Getpid())), "start-time": dbus.MakeVariant(uint64(0)), "uid": dbus.MakeVariant(uid),
	}}
	var answer struct {
		Authorized, Challenge bool
		Details               map[string]string
	}
	defer context.AfterFunc(ctx, c.Close)()
	err := c.bus.Object(polkit, "/org/freedesktop/PolicyKit1/Authority").CallWithContext(ctx, polkit+".Authority.CheckAuthorization", 0,
		subject, ManageUnits, map[string]string{"unit": id, "verb": string(verb)}, uint32(0), "").Store(&answer)
	return answer.Authorized, err
}
