package sdunit

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strconv"

	"github.com/godbus/dbus/v5"
)

// Verb is a change to a unit, in polkit's words.
type Verb string

// The verbs.
const (
	Start       Verb = "start"
	Stop        Verb = "stop"
	ResetFailed Verb = "reset-failed"
)

// Refusal is a no from systemd itself. Any other error leaves open what has become of a request.
type Refusal struct {
	Text       string
	Privileges bool // they are what is lacking
	name       string
}

func (r *Refusal) Error() string { return r.Text }

const busError = "org.freedesktop.DBus.Error."

// refusal returns err as a *Refusal if it is one.
func refusal(err error) error {
	answer, ok := errors.AsType[dbus.Error](err)
	if !ok {
		return err
	}
	switch answer.Name {
	case busError + "ServiceUnknown", busError + "NameHasNoOwner", busError + "NoReply", busError + "Disconnected",
		busError + "Timeout", busError + "TimedOut", busError + "LimitsExceeded", busError + "NoMemory":
		return err // the bus speaks, as it does during daemon-reexec
	}
	denied := answer.Name == busError+"AccessDenied" || answer.Name == busError+"InteractiveAuthorizationRequired"
	return &Refusal{Text: answer.Error(), Privileges: denied, name: answer.Name}
}

func refusedAs(err error, name string) bool {
	r, ok := errors.AsType[*Refusal](err)
	return ok && r.name == name
}

// StartUnit queues a job, which replaces a queued stop, and returns its number.
func (c *Conn) StartUnit(ctx context.Context, name string) (uint32, error) {
	return c.queue(ctx, "StartUnit", name, "replace")
}

// StopUnit queues a job, which replaces a queued start, and returns its number.
func (c *Conn) StopUnit(ctx context.Context, name string) (uint32, error) {
	return c.queue(ctx, "StopUnit", name, "replace")
}

// HurryStop makes the unit's stop wait for no other job.
func (c *Conn) HurryStop(ctx context.Context, name string) error {
	_, err := c.queue(ctx, "StopUnit", name, "ignore-dependencies")
	return err
}

// MayStop returns nil if this process has the privilege to stop the unit, and changes nothing.
// polkit tells only root. So it asks for a stop in a mode that no stop can have, which systemd notices after it has asked polkit.
func (c *Conn) MayStop(ctx context.Context, name string) error {
	if _, err := c.queue(ctx, "StopUnit", name, "isolate"); !refusedAs(err, busError+"InvalidArgs") {
		return err
	}
	return nil
}

func (c *Conn) queue(ctx context.Context, method, name, mode string) (uint32, error) {
	var job dbus.ObjectPath
	if err := c.call(ctx, systemdPath, manager+"."+method, name, mode).Store(&job); err != nil {
		return 0, refusal(err)
	}
	number, err := strconv.ParseUint(path.Base(string(job)), 10, 32)
	if err != nil {
		return 0, fmt.Errorf("its answer %.80q is not a job", job)
	}
	return uint32(number), nil
}

// ResetFailed clears the unit's failure, and its count of starts.
func (c *Conn) ResetFailed(ctx context.Context, name string) error {
	return refusal(c.call(ctx, systemdPath, manager+".ResetFailedUnit", name).Err)
}

// FollowJobs returns a channel that wakes when a job of the unit has ended. The id is a State's.
func (c *Conn) FollowJobs(ctx context.Context, id string) (<-chan struct{}, error) {
	return c.signals.news, c.listen(ctx, dbus.WithMatchInterface(manager), dbus.WithMatchMember("JobRemoved"), dbus.WithMatchArg(2, id))
}

type endedJob struct {
	number uint32
	result string
}

func endedJobIn(signal *dbus.Signal) (job endedJob, ok bool) {
	if signal.Name != manager+".JobRemoved" || len(signal.Body) != 4 {
		return job, false
	}
	job.number, _ = signal.Body[0].(uint32)
	job.result, ok = signal.Body[3].(string)
	return job, ok
}

// JobResult says how a job ended, if it is the last of which FollowJobs has heard. It serves only to word a reason.
func (c *Conn) JobResult(number uint32) string {
	if job := c.signals.lastJob.Load(); job != nil && job.number == number {
		return job.result
	}
	return ""
}

// Processes returns the IDs of those in the unit's control group.
func (c *Conn) Processes(ctx context.Context, name string) ([]uint32, error) {
	var processes []struct {
		Group   string
		ID      uint32
		Command string
	}
	err := refusal(c.call(ctx, systemdPath, manager+".GetUnitProcesses", name).Store(&processes))
	if refusedAs(err, systemdName+".NoSuchUnit") { // systemd unloads no unit that has any
		return nil, nil
	}
	var ids []uint32
	for _, p := range processes {
		ids = append(ids, p.ID)
	}
	return ids, err
}

// OwnUnit returns the name of the unit that this process is in, or "" if it is in none.
func (c *Conn) OwnUnit(ctx context.Context) (string, error) {
	var unit dbus.ObjectPath
	err := refusal(c.call(ctx, systemdPath, manager+".GetUnitByPID", uint32(0)).Store(&unit))
	if _, refused := errors.AsType[*Refusal](err); refused {
		return "", nil
	}
	var name string
	if err == nil {
		err = c.call(ctx, unit, properties+".Get", systemdName+".Unit", "Id").Store(&name)
	}
	return name, err
}
