package pool

import (
	"context"

	"baton/internal/config"
	"baton/internal/status"
	"baton/internal/store"
	"baton/lease"
)

// SurveyEtcd asks etcd's members how they are.
func SurveyEtcd(ctx context.Context, client *lease.Client, e config.Etcd) status.Etcd {
	ctx, cancel := context.WithTimeout(ctx, status.SurveyTime)
	defer cancel()
	found := status.EtcdOf(store.Quorum(ctx, client, e))
	found.Endpoints = len(e.Endpoints)
	return found
}

// setEtcd has every service's count of failures include etcd's quorum.
func (p *Pool) setEtcd(etcd status.Etcd) {
	p.Etcd = &etcd
	var names []string
	for _, n := range p.Nodes {
		names = append(names, n.Node)
	}
	for i := range p.Services {
		s := &p.Services[i]
		s.FailuresTolerated = etcd.Cap(s.FailuresTolerated, names)
	}
}

func downNames(r status.Report) []string {
	names := []string{}
	for _, d := range r.Down {
		names = append(names, d.Node)
	}
	return names
}
