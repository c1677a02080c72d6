// Package ocf runs a resource agent of the Open Cluster Framework, version 1.1, as a step of the stack.
//
// A check passes on exit 0, or on 190, which means degraded. A start or a stop succeeds only on 0. A failure
// of validate-all is only a warning, since a standby may lack the files on a shared disk.
package ocf

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
)

// The actions that baton runs.
const (
	actionStart    = "start"
	actionStop     = "stop"
	actionMonitor  = "monitor"
	actionMetadata = "meta-data"
	actionValidate = "validate-all"
)

type agent struct {
	step config.Step
	host resource.Host
}

// New is the resource.New of this kind.
func New(_ context.Context, step config.Step, host resource.Host) resource.Resource {
	return agent{step: step, host: host}
}

func (a agent) Start(ctx context.Context) error {
	state, err := a.makeStateDir(ctx)
	if err != nil {
		return err
	}
	return a.run(ctx, call{action: actionStart, stateDir: state}).err()
}

// Stop needs no metadata, and goes on without a folder for state: nothing may keep a step from stopping.
func (a agent) Stop(ctx context.Context) error {
	state, err := a.makeStateDir(ctx)
	if err != nil {
		a.host.Log(slog.LevelWarn, err.Error())
	}
	return a.run(ctx, call{action: actionStop, stateDir: state}).err()
}

func (a agent) Probe(ctx context.Context) resource.Status { return a.monitor(ctx, 0) }

// Check gives an interval above 0, without which an agent may call a broken installation stopped.
func (a agent) Check(ctx context.Context) resource.Status {
	if interval := a.step.Traits.CheckInterval; interval >= time.Millisecond {
		return a.monitor(ctx, interval)
	}
	return a.monitor(ctx, defaultInterval)
}

func (a agent) monitor(ctx context.Context, interval time.Duration) resource.Status {
	state, _ := a.makeStateDir(ctx) // the agent will complain if it needs one
	got := a.run(ctx, call{action: actionMonitor, stateDir: state, interval: interval})
	switch {
	case got.is(codeSuccess):
		return resource.Status{State: resource.Running}
	case got.is(codeDegraded):
		return resource.Status{State: resource.Running, Reason: got.String()}
	case got.is(codeNotRunning):
		return resource.Status{State: resource.Stopped, Reason: got.String()}
	}
	return resource.Status{State: resource.Failed, Reason: got.String()}
}

// metadata asks the agent about itself. It has no timeout but ctx's: with a shorter one, a slow
// boot would pass for wrong settings, after which systemd does not start baton again.
func (a agent) metadata(ctx context.Context) (Metadata, error) {
	if err := find(ctx, a.step.Agent); err != nil {
		return Metadata{}, err
	}
	got := a.run(ctx, call{action: actionMetadata})
	var m Metadata
	err := got.err()
	switch {
	case err != nil:
	case got.StdoutCut:
		err = errors.New("it is larger than 1 MiB")
	default:
		m, err = ParseMetadata([]byte(got.Stdout))
	}
	if err != nil {
		return Metadata{}, fmt.Errorf("cannot read the metadata of %s: %w", a.step.Agent, err)
	}
	return m, nil
}
