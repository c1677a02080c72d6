package demo

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"baton/internal/sim/lab"
	"baton/lease/embedded"
)

const anyLoopbackPort = "127.0.0.1:0"

// loopbackSite needs no privileges. Each node reaches etcd through a relay of
// its own and sends no heartbeats, so holding that relay cuts the node off.
type loopbackSite struct {
	folder string
	etcd   *embedded.Server
	relays map[string]*relay
}

func newLoopbackSite() (site, error) {
	folder, err := os.MkdirTemp("", "baton-demo-")
	if err != nil {
		return nil, fmt.Errorf("%w; set TMPDIR to a writable folder", err)
	}
	return &loopbackSite{folder: folder, relays: map[string]*relay{}}, nil
}

func (s *loopbackSite) dir() string                     { return s.folder }
func (s *loopbackSite) hasWitnesses() bool              { return false }
func (s *loopbackSite) serves(string) bool              { return true }
func (s *loopbackSite) addresses() (lab.History, error) { return nil, nil }

func (s *loopbackSite) start(ctx context.Context) error {
	client, peer, err := freePorts()
	if err != nil {
		return err
	}
	s.etcd, err = embedded.Start(embedded.Config{
		DataDir: filepath.Join(s.folder, "etcd"), ClientURL: "http://" + client, PeerURL: "http://" + peer, NoSync: true,
	})
	if err != nil {
		return err
	}
	for _, name := range append([]string{onlooker}, nodeNames...) {
		r, err := newRelay(client)
		if err != nil {
			return err
		}
		s.relays[name] = r
	}
	return s.etcd.Ready(ctx)
}

func freePorts() (first, second string, err error) {
	var addresses [2]string
	for i := range addresses {
		listener, err := net.Listen("tcp", anyLoopbackPort)
		if err != nil {
			return "", "", err
		}
		defer listener.Close() // not before both are chosen
		addresses[i] = listener.Addr().String()
	}
	return addresses[0], addresses[1], nil
}

func (s *loopbackSite) settings(node string) string {
	return fmt.Sprintf("etcd:\n  endpoints: [%s]\nheartbeat:\n  listen: \"off\"\n", s.relays[node].listener.Addr())
}

func (s *loopbackSite) run(_ string, cmd *exec.Cmd) (*lab.Process, error) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return lab.StartWith((*exec.Cmd).Start, cmd)
}

func (s *loopbackSite) setCut(node string, cut bool) error {
	s.relays[node].hold(cut)
	return nil
}

func (s *loopbackSite) outage(from string, fault time.Time, hooks []hookEvent) (lab.Outage, bool) {
	for _, e := range hooks {
		if e.hook == promotion && e.node != from && e.time.After(fault) {
			return lab.Outage{From: from, To: e.node, Start: fault, End: e.time}, true
		}
	}
	return lab.Outage{}, false
}

func (s *loopbackSite) close() error {
	var errs []error
	for _, r := range s.relays {
		errs = append(errs, r.close())
	}
	if s.etcd != nil {
		s.etcd.Close()
	}
	return errors.Join(append(errs, os.RemoveAll(s.folder))...)
}

func (s *loopbackSite) describe() string {
	return "Three nodes share an embedded etcd. Heartbeats are off, so failover waits for the lease.\n" +
		"All timings are baton's defaults, but for a fence.wait of " + fenceWait + "."
}

func (s *loopbackSite) outageTitle() string {
	return "Outages, from the fault to the successor's become_active:"
}

func (s *loopbackSite) verdict() string { return "No node was promoted before the last was demoted." }
