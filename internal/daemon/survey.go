package daemon

import (
	"context"
	"sync"
	"time"

	"baton/internal/status"
	"baton/internal/status/pool"
)

const (
	// A survey is repeated once it is surveyFresh old, and waited for once it is surveyStale old.
	surveyFresh = 2 * time.Second
	surveyStale = 5 * time.Second
)

// etcdSurvey is how etcd's members were when somebody last asked. Nothing is sent unless somebody does.
type etcdSurvey struct {
	mu      sync.Mutex
	latest  *status.Etcd
	takenAt time.Time
	taking  chan struct{} // closed when the one under way is in
}

// Etcd says how etcd's members are. It may wait for status.SurveyTime, and is nil if ctx ends before the first answer.
func (s *Service) Etcd(ctx context.Context) *status.Etcd {
	v := &s.shared.traffic.survey
	v.mu.Lock()
	age := time.Since(v.takenAt)
	if age > surveyFresh && v.taking == nil {
		v.taking = make(chan struct{})
		go s.surveyEtcd(v)
	}
	taking := v.taking
	v.mu.Unlock()
	if age > surveyStale {
		select {
		case <-taking:
		case <-ctx.Done():
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.latest
}

// surveyEtcd leaves the alarms out: asking for them may add to etcd's log.
func (s *Service) surveyEtcd(v *etcdSurvey) {
	found := pool.SurveyEtcd(s.process.ctx, s.shared.etcd, s.Config().Etcd)
	v.mu.Lock()
	defer v.mu.Unlock()
	close(v.taking)
	v.latest, v.takenAt, v.taking = &found, time.Now(), nil
}
