package sdnotify

import (
	"context"
	"net"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
	"unicode/utf8"

	"baton/internal/config"
	"baton/internal/core"
	"baton/internal/status"
)

func TestFollow(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	socket, err := net.ListenPacket("unixgram", path)
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("NOTIFY_SOCKET", path)
	t.Setenv("WATCHDOG_USEC", "40000")
	t.Setenv("WATCHDOG_PID", "")
	// until returns the messages that come before want.
	until := func(want string) (before []string) {
		t.Helper()
		_ = socket.SetReadDeadline(time.Now().Add(time.Minute))
		for buf := make([]byte, 4096); ; {
			n, _, err := socket.ReadFrom(buf)
			if err != nil {
				t.Fatalf("no %q: %v", want, err)
			}
			if string(buf[:n]) == want {
				return before
			}
			before = append(before, string(buf[:n]))
		}
	}

	var cfg config.Config
	cfg.LeaseTTL, cfg.Hooks.BecomeStandbyFromActive.Timeout = 5*time.Second, 100*time.Second
	systemd := Starting(cfg)
	defer debug.SetTraceback("single")
	until("EXTEND_TIMEOUT_USEC=235000000")

	var stuck atomic.Bool
	line := "fine\nMAINPID=1"
	var following sync.WaitGroup
	t.Cleanup(following.Wait)
	defer socket.Close()
	following.Go(func() {
		systemd.Follow(t.Context(), Node{
			Status: func() string { return line },
			Responds: func(context.Context) bool {
				if stuck.Load() {
					line = "stuck"
				}
				return line != "stuck"
			},
		})
	})
	until("READY=1\nSTATUS=fine MAINPID=1")
	until("WATCHDOG=1")
	stuck.Store(true)
	until("STATUS=stuck")
	systemd.Stopping(cfg)
	if sent := until("STOPPING=1\nEXTEND_TIMEOUT_USEC=230000000\nSTATUS=stopping; stuck"); sent != nil {
		t.Errorf("a stuck node sent %q", sent)
	}
}

func TestLongStatusIsCutBetweenCharacters(t *testing.T) {
	if line := oneLine(strings.Repeat("€", 5000)); len(line) > maxStatus+3 || !utf8.ValidString(line) {
		t.Errorf("got %d bytes: %q", len(line), line)
	}
}

func TestLine(t *testing.T) {
	age := new(1.0)
	for want, r := range map[string]status.Report{
		"db: a is active (term 3)":                   {Local: &status.Local{Role: core.RoleActive, Term: 3, Serving: true}},
		"db: a is active (term 3, frozen)":           {Local: &status.Local{Role: core.RoleActive, Term: 3, Serving: true, Frozen: true}},
		"db: a is active (term 3) [etcd is failing]": {Local: &status.Local{Role: core.RoleActive, Term: 3, Serving: true, EtcdError: "timeout"}},
		"db: a is standby; b serves (term 4)":        {Active: "b", Term: 4, Local: &status.Local{Role: core.RoleStandby, SnapshotAge: age}},
		"db: a is standby; nobody serves: Why.":      {Blocked: "Why.", Local: &status.Local{Role: core.RoleStandby, SnapshotAge: age}},
		"db: a is starting; No etcd.":                {Blocked: "No etcd.", Local: &status.Local{Role: core.RoleStarting}},
	} {
		r.Service, r.Local.Node = "db", "a"
		if got := Line(r); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
