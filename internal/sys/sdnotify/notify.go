// Package sdnotify keeps systemd informed: readiness, a status line, the
// watchdog, and how long starting and stopping may take.
package sdnotify

import (
	"context"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"time"
	"unicode"

	"github.com/coreos/go-systemd/v22/daemon"

	"baton/internal/config"
)

const (
	// refresh is how far the status line may lag.
	refresh = time.Second
	// maxStatus keeps a message well under the 4,096 bytes past which systemd drops all of it.
	maxStatus = 1024
	// slack covers killing hooks and telling etcd.
	slack = 30 * time.Second
)

// Node is a running supervisor.
type Node struct {
	// Responds reports whether it is still working through its events.
	Responds func(context.Context) bool
	// Status describes it, and must not wait for it.
	Status func() string
}

// Systemd is the service manager. Without one, its methods do nothing.
type Systemd struct {
	stopping chan time.Duration
}

// Starting tells systemd how long the start may wait for an earlier baton to finish.
func Starting(services ...config.Config) Systemd {
	if os.Getenv("NOTIFY_SOCKET") == "" {
		return Systemd{}
	}
	// A Go program that panics, or gets the watchdog's SIGABRT, exits 2. The units
	// take that for bad settings and do not restart it, so die of a signal instead.
	debug.SetTraceback("crash")
	send(extend(longest(services, func(cfg config.Config) time.Duration { return cfg.LeaseTTL + longestDemotion(cfg) })))
	return Systemd{stopping: make(chan time.Duration, 1)}
}

// Follow declares the node ready, whether or not etcd answers, and reports on it until ctx ends.
func (s Systemd) Follow(ctx context.Context, node Node) {
	if s.stopping == nil {
		return
	}
	period := refresh
	watchdog, _ := daemon.SdWatchdogEnabled(false)
	if watchdog > 0 {
		period = min(period, watchdog/4)
	}
	tick := time.NewTicker(period)
	defer tick.Stop()

	shown, prefix := "", ""
	for pending := []string{daemon.SdNotifyReady}; ; {
		if line := oneLine(prefix + node.Status()); line != shown {
			shown, pending = line, append(pending, "STATUS="+line)
		}
		if len(pending) > 0 && send(pending...) {
			pending = nil
		}
		select {
		case <-ctx.Done():
			return
		case within := <-s.stopping:
			prefix, pending = "stopping; ", append(pending, daemon.SdNotifyStopping, extend(within))
		case <-tick.C:
			// This waits as long as the node is stuck, so there is never more than one question in its queue.
			if watchdog > 0 && node.Responds(ctx) {
				send(daemon.SdNotifyWatchdog)
			}
		}
	}
}

// Stopping has systemd wait for the demotion, however short the unit's own timeout. It never blocks.
func (s Systemd) Stopping(services ...config.Config) {
	select {
	case s.stopping <- longest(services, longestDemotion):
	default:
	}
}

// longest is the most that any one service needs, since they all start and stop at once.
func longest(services []config.Config, need func(config.Config) time.Duration) time.Duration {
	most := slack
	for _, cfg := range services {
		most = max(most, need(cfg))
	}
	return most
}

// longestDemotion is a demotion that times out, self_fence, and one more try.
func longestDemotion(cfg config.Config) time.Duration {
	return 2*cfg.DemotionTime() + cfg.Hooks.SelfFence.Timeout + slack
}

func extend(d time.Duration) string { return fmt.Sprintf("EXTEND_TIMEOUT_USEC=%d", d.Microseconds()) }

func send(assignments ...string) bool {
	_, err := daemon.SdNotify(false, strings.Join(assignments, "\n"))
	return err == nil
}

// oneLine keeps a hook's last words from being read as further assignments.
func oneLine(text string) string {
	text = strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return ' '
		}
		return r
	}, text)
	if len(text) > maxStatus {
		text = strings.ToValidUTF8(text[:maxStatus], "") + "..."
	}
	return text
}
