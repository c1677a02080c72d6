package guard

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/guard/watchdog"
	"baton/internal/record"
	"baton/internal/sys/clock"
)

// A variable is set before any init runs, and so also in the guard's process.
var _ = func() bool {
	openWatchdog = func(path string, _ watchdog.ID) (watchdog.Device, error) {
		if _, err := os.Stat(path); err != nil {
			return nil, watchdog.ErrGone
		}
		return fakeWatchdog(path), fakeWatchdog(path).log("open")
	}
	noteOf = func(watchdog.ID) note { return "" }
	return true
}()

// fakeWatchdog is a plain file, with a line for each call.
type fakeWatchdog string

func (d fakeWatchdog) log(line string) error {
	file, err := os.OpenFile(string(d), os.O_WRONLY|os.O_APPEND, 0)
	if err == nil {
		defer file.Close()
		_, err = fmt.Fprintln(file, line)
	}
	return err
}

func (d fakeWatchdog) SetTimeout(timeout time.Duration) error { return d.log(timeout.String()) }
func (d fakeWatchdog) Feed() error                            { return d.log("feed") }
func (d fakeWatchdog) Stop() error                            { return d.log("stop") }

func (d fakeWatchdog) calls() string {
	text, _ := os.ReadFile(string(d))
	return string(text)
}

func (d fakeWatchdog) stopped() bool { return strings.HasSuffix(d.calls(), "stop\n") }

// watchdogHost is a real guard process with one run_dir and one fake watchdog. The test plays its supervisor.
type watchdogHost struct {
	*testing.T
	link     *Link
	dir      string
	device   fakeWatchdog
	instance record.Instance
}

func newWatchdogHost(t *testing.T) *watchdogHost {
	t.Parallel()
	h := &watchdogHost{T: t, dir: t.TempDir(), device: fakeWatchdog(filepath.Join(t.TempDir(), "watchdog"))}
	h.write(string(h.device), "")
	var err error
	if h.link, err = Start(slog.New(slog.DiscardHandler)); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(h.link.Close)
	return h
}

func (h *watchdogHost) write(path, text string) {
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		h.Fatal(err)
	}
}

func (h *watchdogHost) await(what string, holds func() bool) {
	h.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.Fatalf("waited for %s; the watchdog has had:\n%s", what, h.device.calls())
		}
	}
}

func (h *watchdogHost) awaitFeed() {
	h.Helper()
	before := strings.Count(h.device.calls(), "feed")
	h.await("two feeds", func() bool { return strings.Count(h.device.calls(), "feed") > before+1 })
}

type watchdogUser struct {
	*Handle
	host      *watchdogHost
	done      chan core.HookDone
	tripped   atomic.Bool
	confirmed atomic.Uint64
	leave     func()
}

// adopt adds a service whose demotion fails when the guard runs it unasked.
func (h *watchdogHost) adopt(service string, device fakeWatchdog) *watchdogUser {
	lock, err := os.Create(filepath.Join(h.dir, service))
	if err != nil {
		h.Fatal(err)
	}
	h.instance++
	u := &watchdogUser{host: h, done: make(chan core.HookDone, 1)}
	u.Handle = h.link.Adopt(ServiceSpec{
		Instance: h.instance, Files: Files(lock.Name()), Dir: h.dir, Demote: hooks.Command{Shell: "exit 1"},
		Watchdog: config.Watchdog{Device: string(device), Timeout: time.Minute}, Log: config.Log{Level: slog.LevelError + 1},
	}, core.Inherited{Active: Files(lock.Name()).MayBeActive()}, lock, slog.New(slog.DiscardHandler), func(event core.Event) {
		switch event := event.(type) {
		case core.HookDone:
			u.done <- event
		case core.DeadlineSet:
			u.confirmed.Store(event.ID)
		case core.GuardTripped:
			u.tripped.Store(true)
		}
	})
	u.leave = sync.OnceFunc(func() { u.Close(); lock.Close() })
	h.Cleanup(u.leave)
	return u
}

func (u *watchdogUser) outcome() core.HookDone {
	u.host.await("a hook", func() bool { return len(u.done) > 0 })
	return <-u.done
}

func (u *watchdogUser) succeed() *watchdogUser {
	u.host.Helper()
	if done := u.outcome(); !done.OK {
		u.host.Fatal(done.Detail)
	}
	return u
}

func (u *watchdogUser) promote() *watchdogUser {
	u.SetDeadline(core.SetDeadline{Term: 1, Until: clock.Now() + time.Hour})
	u.Run(Job{ID: 1, Hook: core.BecomeActive})
	return u
}

func (u *watchdogUser) demote(script string) *watchdogUser {
	u.Demoting()
	u.Run(Job{ID: 2, Hook: core.BecomeStandby, Command: hooks.Command{Shell: script}})
	return u
}

func TestTwentyServicesArePromotedAtOnceOnOneWatchdog(t *testing.T) {
	for _, leftActive := range []bool{false, true} {
		t.Run(fmt.Sprint("left active: ", leftActive), func(t *testing.T) {
			h := newWatchdogHost(t)
			var users []*watchdogUser
			for i := range 20 {
				if leftActive { // as the first release wrote it
					h.write(filepath.Join(h.dir, fmt.Sprint(i, ".active")), bootID()+" 0:0\n")
				}
				users = append(users, h.adopt(fmt.Sprint(i), h.device))
			}
			for _, u := range users {
				u.promote()
			}
			for _, u := range users {
				u.succeed()
			}
		})
	}
}

func TestClaimOfAServiceThatLeftUndemotedPassesOn(t *testing.T) {
	for _, change := range []string{"nothing", "no watchdog", "mark lost"} {
		t.Run(change, func(t *testing.T) {
			h := newWatchdogHost(t)
			neighbour := h.adopt("neighbour", h.device).promote().succeed()
			h.adopt("leaver", h.device).promote().succeed().leave()
			device := h.device
			switch change {
			case "no watchdog":
				device = ""
			case "mark lost":
				if err := os.Remove(filepath.Join(h.dir, "leaver.active")); err != nil {
					t.Fatal(err)
				}
			}
			again := h.adopt("leaver", device)
			before := h.device.calls()
			if again.demote("sleep 1.5; false").outcome().OK || h.device.calls() != before {
				t.Errorf("the watchdog was touched before the demotion: %q", strings.TrimPrefix(h.device.calls(), before))
			}
			again.demote("true").succeed()
			h.awaitFeed()
			if neighbour.demote("true").succeed(); !h.device.stopped() {
				t.Error("it runs after both demotions")
			}
		})
	}
}

func TestReplacedGuardSparesTheNeighboursOfAnOverdueService(t *testing.T) {
	h := newWatchdogHost(t)
	healthy, overdue := h.adopt("healthy", h.device).promote().succeed(), h.adopt("overdue", h.device).promote().succeed()
	if overdue.demote("false").outcome().OK {
		t.Fatal("the demotion succeeded")
	}
	h.link.mu.Lock()
	first := h.link.child
	h.link.mu.Unlock()
	first.kill()
	h.await("a new guard", func() bool {
		h.link.mu.Lock()
		defer h.link.mu.Unlock()
		return h.link.child != first
	})
	before := h.device.calls()
	if overdue.demote("false").outcome().OK || h.device.calls() != before {
		t.Errorf("the watchdog was touched while a service was overdue: %q", strings.TrimPrefix(h.device.calls(), before))
	}
	overdue.demote("true").succeed()
	if h.awaitFeed(); healthy.tripped.Load() {
		t.Error("the healthy service was told to retire")
	}
}

func TestWatchdogThatAppearsLateIsNamedInTheMark(t *testing.T) {
	h := newWatchdogHost(t)
	h.device += "-late"
	u := h.adopt("early", h.device)
	if done := u.promote().outcome(); done.OK || !strings.Contains(done.Detail, "modprobe") {
		t.Errorf("with no device: %+v", done)
	}
	u.demote("true").succeed()
	h.write(string(h.device), "")
	u.promote().succeed()
	if !Files(filepath.Join(h.dir, "early")).watchedBy(watchdog.Identify(string(h.device))) {
		t.Error("the mark names another device")
	}
	if u.demote("true").succeed(); !h.device.stopped() {
		t.Error("it runs after the demotion")
	}
}

func TestServiceRetiresWhenItsWatchdogIsGone(t *testing.T) {
	h := newWatchdogHost(t)
	u := h.adopt("serving", h.device).promote().succeed()
	if err := os.Remove(string(h.device)); err != nil {
		t.Fatal(err)
	}
	h.await("the guard to end the term", u.tripped.Load)
}

func TestFreezeStopsTheWatchdogAndAThawStartsItBeforeConfirming(t *testing.T) {
	h := newWatchdogHost(t)
	u := h.adopt("paused", h.device).promote().succeed()
	u.SetDeadline(core.SetDeadline{Term: 1, Until: core.Never, Frozen: true, Confirm: 1})
	if h.await("the freeze", func() bool { return u.confirmed.Load() == 1 }); !h.device.stopped() {
		t.Fatal("it runs in a frozen term")
	}
	frozen := h.device.calls()
	u.SetDeadline(core.SetDeadline{Term: 2, Until: clock.Now() + time.Hour, Confirm: 2})
	h.await("the thaw", func() bool { return u.confirmed.Load() == 2 })
	if since := strings.TrimPrefix(h.device.calls(), frozen); !strings.HasPrefix(since, "open\n1m0s\nfeed\n") {
		t.Errorf("the thaw was confirmed after %q", since)
	}
}

func TestMarkThatHangsHoldsUpNeitherTheGuardNorTheHostCheck(t *testing.T) {
	h := newWatchdogHost(t)
	mark := filepath.Join(h.dir, "unadopted.active")
	if err := syscall.Mkfifo(mark, 0o600); err != nil { // which hangs whoever opens it
		t.Fatal(err)
	}
	u := h.adopt("blocked", h.device)
	if done := u.promote().outcome(); done.OK || !strings.Contains(done.Detail, "does not answer") || h.device.calls() != "" {
		t.Errorf("got %+v, and the watchdog has had %q", done, h.device.calls())
	}
	u.demote("true").succeed()
	h.adopt("other", "").promote().succeed()

	unblock := make(chan struct{})
	defer close(unblock)
	lookUp(h.dir, func() struct{} { return <-unblock })
	if err := WatchdogReady(string(h.device), Files(mark)); err == nil || !strings.Contains(err.Error(), "does not answer") {
		t.Errorf("the host check: %v", err)
	}
}
