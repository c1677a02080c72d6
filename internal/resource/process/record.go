package process

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
)

// keeperRecord is the stem of a step's files. It is also its keeper's argument, by which that is found if they are gone.
type keeperRecord string

const (
	// diskWait is how long run_dir may hold up what can go ahead without it.
	diskWait = 250 * time.Millisecond
	// maxAnswer bounds all that a keeper says.
	maxAnswer = 4 << 10
)

func (r keeperRecord) argv() []string   { return []string{keeperName, string(r)} }
func (r keeperRecord) path() string     { return string(r) + ".keeper" }
func (r keeperRecord) exitPath() string { return string(r) + ".exit" }

func (r keeperRecord) briefly(f func() error) error {
	ctx, cancel := context.WithTimeout(context.Background(), diskWait)
	defer cancel()
	return bounded.OnDisk(ctx, string(r), f)
}

// world names the boot and the PID namespace, in which alone a process's number and start have a meaning.
func world() string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return strings.TrimSpace(string(boot)) + "_" + namespace
}

func (r keeperRecord) write(ctx context.Context, keeper proc.Process) error {
	return bounded.OnDisk(ctx, string(r), func() error {
		if err := os.MkdirAll(filepath.Dir(r.path()), 0o700); err != nil {
			return err
		}
		_ = os.Remove(r.exitPath()) // there is seldom one
		return os.WriteFile(r.path(), fmt.Appendln(nil, keeper.PID, keeper.Start, world()), 0o600)
	})
}

// find returns the step's keeper: a live one, or else the dead one that is on record.
func (r keeperRecord) find() (_ proc.Process, found bool, _ error) {
	var text []byte
	var recorded proc.Process
	if r.briefly(func() (err error) { text, err = config.ReadFile(r.path(), maxAnswer); return err }) == nil {
		var of string
		_, err := fmt.Sscan(string(text), &recorded.PID, &recorded.Start, &of)
		found = err == nil && of == world() && recorded.PID > 1
	}
	if found && runs(recorded) {
		return recorded, true, nil
	}
	switch live, isLive, err := proc.Twin(keeperName, r.argv()); {
	case err != nil:
		return live, false, fmt.Errorf("cannot look for it: %w", err)
	case isLive:
		return live, true, nil
	}
	return recorded, found, nil
}

// remove may fail: the record of a dead keeper costs only a search for its descendants.
func (r keeperRecord) remove() {
	_ = r.briefly(func() error { return errors.Join(os.Remove(r.path()), os.Remove(r.exitPath())) })
}

// noteExit is the keeper's last word.
func (r keeperRecord) noteExit(how string) {
	_ = r.briefly(func() error { return os.WriteFile(r.exitPath(), []byte(how), 0o600) }) // the log has it too
}

// obituary says how the program ended.
func (r keeperRecord) obituary() string {
	var text []byte
	if r.briefly(func() (err error) { text, err = config.ReadFile(r.exitPath(), maxAnswer); return err }) != nil || len(text) == 0 {
		return "it has ended, and its keeper has not said how"
	}
	return string(text)
}
