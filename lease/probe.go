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
)

// Alarm is a condition under which etcd refuses writes.
type Alarm string

// The alarms.
const (
	AlarmNoSpace Alarm = "NOSPACE"
	AlarmCorrupt Alarm = "CORRUPT"
)

// EndpointStatus is one member's view of itself.
type EndpointStatus struct {
	Endpoint  string
	Reachable bool // it answered, if only with Err
	HasLeader bool
	RoundTrip time.Duration
	ClusterID uint64
	Alarms    []Alarm
	Err       error // nil if the member is usable

	// Some versions of etcd show these only to root. Version is then empty.
	Version  string
	IsLeader bool
}

// Probe asks every endpoint for its status, in the configured order. It waits
// for silent ones until ctx ends, or for DefaultTimeout, but not for those
// that are known to be down.
func (c *Client) Probe(ctx context.Context) []EndpointStatus {
	ctx, cancel := withDefaultTimeout(ctx)
	defer cancel()
	statuses := make([]EndpointStatus, len(c.endpoints))
	var probes sync.WaitGroup
	for i, e := range c.endpoints {
		probes.Go(func() { statuses[i] = e.probe(ctx) })
	}
	probes.Wait()
	return statuses
}

func (e *endpoint) probe(ctx context.Context) EndpointStatus {
	s := EndpointStatus{Endpoint: e.name}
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

// Alarms returns the cluster's alarms. Where etcd shows a member's status only
// to root, each call by another user adds an entry to etcd's log.
func (c *Client) Alarms(ctx context.Context) ([]Alarm, error) {
	return call(ctx, c, localCall, func(ctx context.Context, l *link) ([]Alarm, error) {
		var s EndpointStatus
		err := l.describe(ctx, &s)
		return s.Alarms, err
	})
}

// describe fills in as much of the version, leadership and alarms as the user may see.
func (l *link) describe(ctx context.Context, s *EndpointStatus) error {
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
	for _, alarm := range []Alarm{AlarmNoSpace, AlarmCorrupt} {
		if slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, string(alarm)) }) {
			s.Alarms = append(s.Alarms, alarm)
		}
	}
	return nil
}
