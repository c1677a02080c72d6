package demo

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"time"

	"baton/internal/sim/lab"
)

var floating = lab.Floating4(0)

// networkSite gives every node, etcd and the client a host of its own.
type networkSite struct {
	lab    *lab.Lab
	etcd   *lab.Etcd
	hosts  map[string]*lab.Host
	client *lab.Client
}

func newNetworkSite() (_ site, err error) {
	s := &networkSite{hosts: map[string]*lab.Host{}}
	if s.lab, err = lab.New(lab.Options{}); err != nil {
		return nil, err
	}
	for _, name := range append([]string{onlooker}, nodeNames...) {
		if s.hosts[name], err = s.lab.AddHost(name); err != nil {
			return nil, errors.Join(err, s.close())
		}
	}
	if s.etcd, err = s.lab.AddEtcd(lab.EtcdOptions{Args: []string{"demo"}}); err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s, nil
}

func (s *networkSite) dir() string        { return s.lab.Dir }
func (s *networkSite) close() error       { return s.lab.Close() }
func (s *networkSite) hasWitnesses() bool { return true }

func (s *networkSite) start(ctx context.Context) (err error) {
	if err := s.etcd.Start(ctx); err != nil {
		return err
	}
	s.client, err = s.hosts[onlooker].StartClient(floating, time.Millisecond)
	return err
}

func (s *networkSite) settings(string) string {
	return fmt.Sprintf("etcd:\n  endpoints: [%s]\nvip:\n  addresses: [%s]\n", strings.Join(s.etcd.Endpoints(), ", "), floating)
}

func (s *networkSite) run(node string, cmd *exec.Cmd) (*lab.Process, error) {
	return s.hosts[node].Start(cmd)
}

func (s *networkSite) setCut(node string, cut bool) error {
	if cut {
		return s.hosts[node].Cut()
	}
	return s.hosts[node].Heal()
}

func (s *networkSite) serves(node string) bool { return s.client.Latest().Host == node }

func (s *networkSite) outage(from string, fault time.Time, _ []hookEvent) (lab.Outage, bool) {
	for _, o := range s.client.Outages() {
		if o.From == from && o.To != from && o.To != "" && o.End.After(fault) {
			return o, true
		}
	}
	return lab.Outage{}, false
}

func (s *networkSite) addresses() (lab.History, error) {
	history, err := s.lab.Addresses.History()
	return history.Of(floating), err
}

func (s *networkSite) describe() string {
	return fmt.Sprintf("Three nodes, etcd and a client run on a private network inside this machine.\n"+
		"The client calls the floating address, %s, every millisecond.\n"+
		"All timings are baton's defaults, but for a fence.wait of %s.", floating, fenceWait)
}

func (s *networkSite) outageTitle() string { return "Outages, as the client saw them:" }

func (s *networkSite) verdict() string {
	return "Two hosts never held the address, and no node was promoted before the last was demoted."
}
