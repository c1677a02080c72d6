// Package fenceagent powers nodes off through ClusterLabs fence agents.
//
// An agent is a program that reads NAME=VALUE lines on standard input, and describes those in its metadata.
// It ignores a name that it does not know, and prints it with its value. So no agent is run
// with settings that its metadata does not accept, and no output leaves this package with a secret in it.
//
// The supervisor runs the agents, and they end with it. If it is frozen, a running agent goes on past the
// deadline. Services with the same agents share a run, and its success for 30 s. A run counts for a service
// only if it began after that service saw the node's term begin.
//
// A starting baton waits 3 s for the metadata, and a fault that shows later is a warning. Agents and secrets
// are looked at again every 10 s. A device is contacted only to fence, and by `check --online`.
package fenceagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"baton/hooks"
	"baton/internal/config"
	"baton/internal/sys/printable"
)

// maxLogged is how many of an agent's last lines are logged.
const maxLogged = 50

// call is an agent that is ready to act on one node.
type call struct {
	metadata *metadata
	dir      string
	input    string // all but the action
	secrets  scrubber
	timeout  time.Duration
}

// prepare reads the secrets anew, so that a changed password needs no reload.
func prepare(ctx context.Context, a config.FenceAgent, node, dir string) (*call, error) {
	m, err := describe(ctx, a.Agent, dir)
	if err != nil {
		return nil, err
	}
	if err := m.refusal(); err != nil {
		return nil, err
	}
	given, faults := resolve(a, node, m)
	if faults = append(faults, twins(a, node, m)...); len(faults) > 0 {
		return nil, errors.New(faults[0].cause)
	}
	c := &call{metadata: m, dir: dir, timeout: a.Timeout}
	if c.timeout == 0 {
		c.timeout = given.defaultTimeout(m)
	}
	for _, name := range slices.Sorted(maps.Keys(given)) {
		s := given[name]
		if s.inFile {
			if s.value, err = readSecret(ctx, s, dir); err != nil {
				return nil, err
			}
		}
		if s.inFile || config.IsSecretParam(s.name) {
			c.secrets.add(s.value)
		}
		c.input += m.parameter(name).line(s.name, s.value)
	}
	return c, nil
}

// twins finds another node with the same settings. Fencing one of the two would stop the wrong host, and count as proof.
func twins(a config.FenceAgent, node string, m *metadata) []fault {
	own, faults := resolve(a, node, m)
	if len(faults) > 0 {
		return nil
	}
	for _, other := range slices.Sorted(maps.Keys(a.Nodes)) {
		if theirs, faults := resolve(a, other, m); other != node && len(faults) == 0 && own.same(theirs) {
			cause := fmt.Sprintf("nodes %s and %s have the same parameters, so the agent cannot tell them apart; give each its own ip or plug", min(node, other), max(node, other))
			return []fault{{[]string{"nodes", max(node, other)}, cause}}
		}
	}
	return nil
}

// run puts the action last, since the last line with a name wins, and the default is to reboot.
func (c *call) run(ctx context.Context, action string) outcome {
	return execute(ctx, c.metadata.path, c.dir, c.input+"action="+action+"\n", c.timeout)
}

// powerOff returns nil once the device says that the node is off, also if it was before.
func powerOff(ctx context.Context, a config.FenceAgent, node, dir string, log *slog.Logger) error {
	c, err := prepare(ctx, a, node, dir)
	if err != nil {
		return err
	}
	log.Info("powering a node off", "timeout", c.timeout)
	o := c.run(ctx, "off")
	lines := o.lines(c.secrets)
	for _, line := range lines[max(len(lines)-maxLogged, 0):] {
		log.Info(printable.Cut(line, 1024))
	}
	if o.err != nil || o.code != 0 {
		return o.failure(c.secrets)
	}
	return nil
}

// Power is what a device says of a node.
type Power string

// The answers.
const (
	On  Power = "on"
	Off Power = "off"
	// Untold is the answer of an agent that has no status action.
	Untold Power = "untold"
)

// Ask asks an agent's device whether a node has power. It changes nothing.
func Ask(ctx context.Context, a config.FenceAgent, node, dir string) (Power, error) {
	c, err := prepare(ctx, a, node, dir)
	if err != nil {
		return "", err
	}
	if !c.metadata.can("status") {
		return Untold, nil
	}
	switch o := c.run(ctx, "status"); {
	case o.err == nil && o.code == 0:
		return On, nil
	case o.err == nil && o.code == 2 && strings.Contains(strings.ToUpper(o.stdout), "STATUS: OFF"): // 2 also means bad arguments
		return Off, nil
	default:
		return "", o.failure(c.secrets)
	}
}

// lines has standard error last, where the cause of a failure is.
func (o outcome) lines(secrets scrubber) []string {
	return slices.DeleteFunc(secrets.lines(o.stdout+"\n"+o.stderr), func(line string) bool {
		return strings.HasSuffix(line, "Please use '-h' for usage") // it follows most causes
	})
}

// failure says how the agent ended, with its last words.
func (o outcome) failure(secrets scrubber) error {
	err := o.err
	if err == nil {
		err = fmt.Errorf("exit %d", o.code)
	}
	if lines := o.lines(secrets); len(lines) > 0 {
		return fmt.Errorf("%w: %s", err, printable.Cut(lines[len(lines)-1], hooks.MaxLastWords))
	}
	return err
}
