package lease

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"baton/internal/etcdadmin"
)

func (c admin) Probe(ctx context.Context) []etcdadmin.EndpointStatus {
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	statuses := make([]etcdadmin.EndpointStatus, len(c.endpoints))
	var probes sync.WaitGroup
	for i, e := range c.endpoints {
		probes.Go(func() { statuses[i] = e.probe(ctx) })
	}
	probes.Wait()
	return statuses
}

func (e *endpoint) probe(ctx context.Context) etcdadmin.EndpointStatus {
	s := etcdadmin.EndpointStatus{Endpoint: e.name}
	var l *link
	if l, s.Err = e.await(ctx, func(error) bool { return true }); s.Err != nil {
		return s
	}
	start := time.Now()
	if s.Err = l.ping(ctx); s.Err != nil {
		e.doubt.raise()
		return s
	}
	s.Reachable, s.RoundTrip, s.ClusterID = true, time.Since(start), l.cluster.Load()
	// Asked without a token, so that a failed login does not pass for a lost leader.
	s.HasLeader = !errors.Is(explainRPC(l.touch(requireLeader(ctx))), ErrNoLeader)
	s.Err = l.do(ctx, func(ctx context.Context) error { return l.describe(ctx, &s) })
	switch {
	case !s.HasLeader:
		s.Err = ErrNoLeader
	case errors.Is(s.Err, ErrPermission):
		s.Err = nil
	}
	return s
}

func (c admin) Alarms(ctx context.Context) ([]etcdadmin.Alarm, error) {
	return call(ctx, c.Client, localCall, func(ctx context.Context, l *link) ([]etcdadmin.Alarm, error) {
		var s etcdadmin.EndpointStatus
		err := l.describe(ctx, &s)
		return s.Alarms, err
	})
}

// describe fills in as much of the version, leadership and alarms as the user may see.
func (l *link) describe(ctx context.Context, s *etcdadmin.EndpointStatus) error {
	maintenance := pb.NewMaintenanceClient(l.conn)
	var notes []string
	resp, err := maintenance.Status(ctx, &pb.StatusRequest{})
	switch {
	case err == nil:
		s.Version, s.IsLeader, notes = resp.Version, resp.Leader == resp.GetHeader().GetMemberId(), resp.Errors
	case status.Code(err) == codes.PermissionDenied:
		list, err := maintenance.Alarm(requireLeader(ctx), &pb.AlarmRequest{Action: pb.AlarmRequest_GET})
		if err != nil {
			return err
		}
		for _, alarm := range list.Alarms {
			notes = append(notes, alarm.Alarm.String())
		}
	default:
		return err
	}
	for _, alarm := range []etcdadmin.Alarm{etcdadmin.AlarmNoSpace, etcdadmin.AlarmCorrupt} {
		if slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, string(alarm)) }) {
			s.Alarms = append(s.Alarms, alarm)
		}
	}
	return nil
}
