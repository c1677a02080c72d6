// Package etcdmember runs a node's member of the embedded etcd cluster, as a
// child process of `baton run`: etcd exits its process on a fault that it cannot
// survive, and the supervisor has to outlive that.
package etcdmember

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"baton/internal/config"
	"baton/internal/config/preflight"
	"baton/internal/sys/clock"
)

const (
	// ProcessName is the child's name (comm).
	ProcessName = "baton-etcd"
	// marker is set only in the child's environment. The child reads its settings
	// from standard input, then one byte to stop; an end without that byte says
	// that the supervisor died. It writes why it failed to standard output.
	marker = "BATON_INTERNAL_ETCD"

	firstPause, longestPause = 100 * time.Millisecond, 10 * time.Second
	stopTimeout              = 10 * time.Second
)

// Keep runs this node's member, if it has one, and restarts it until stop is
// called. It waits for nothing. Call it with the host lock held, which shows
// that an earlier instance's guard no longer needs that instance's member.
func Keep(cfg config.Config, log *slog.Logger) (stop func()) {
	if _, listed := cfg.Etcd.Embedded.Member(cfg.Node); !listed {
		if _, doubt := preflight.Unlisted(cfg); doubt != nil {
			log.Warn("this node runs no etcd member", "service", cfg.Service, "node", cfg.Node, "why", doubt)
		}
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		keep(ctx, cfg, log.With("service", cfg.Service, "node", cfg.Node))
	}()
	return func() { cancel(); <-done }
}

func keep(ctx context.Context, cfg config.Config, log *slog.Logger) {
	var reported string
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		why := runChild(ctx, cfg)
		if ctx.Err() != nil {
			return
		}
		if time.Since(began) > time.Minute {
			pause, reported = firstPause, ""
		}
		if why != reported {
			reported = why
			log.Error("this node's etcd member is down, and is tried again", "why", why)
		}
		if !clock.Sleep(ctx, pause) {
			return
		}
	}
}

// runChild returns why the child ended.
func runChild(ctx context.Context, cfg config.Config) string {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, "/proc/self/exe") // this very program, even after an upgrade
	cmd.Args, cmd.Dir, cmd.Stdout, cmd.Stderr = []string{ProcessName}, "/", &complaint, os.Stderr
	// etcd would send its peers' traffic through a web proxy.
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return strings.HasSuffix(strings.ToLower(name), "_proxy")
	}), marker+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of a signal to the supervisor's group
	orders, err := cmd.StdinPipe()
	if err != nil {
		return err.Error()
	}
	cmd.WaitDelay = stopTimeout // then it is killed
	cmd.Cancel = func() error { _, err := orders.Write([]byte{0}); return err }
	settings, err := json.Marshal(specOf(cfg))
	if err == nil {
		_, err = orders.Write(append(settings, '\n')) // small enough for the pipe
	}
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		orders.Close()
		return fmt.Sprintf("cannot start %s: %v", ProcessName, err)
	}
	_ = cmd.Wait()
	return cmp.Or(strings.TrimSpace(complaint.String()), cmd.ProcessState.String())
}
