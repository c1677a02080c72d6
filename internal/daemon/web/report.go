package web

import (
	"context"

	"baton/internal/core"
	"baton/internal/status"
	"baton/internal/sys/clock"
)

// report is the node's own report, with etcd's members.
func (e *entry) report(ctx context.Context) status.Report {
	r, _ := e.reportAndView(ctx)
	return r
}

func (e *entry) reportAndView(ctx context.Context) (status.Report, core.Local) {
	etcd := e.Etcd(ctx) // first, since it may wait
	l := e.Local()
	r := status.BuildLocal(e.name, l, clock.Now())
	if etcd != nil {
		r.SetEtcd(*etcd)
	}
	return r, l
}
