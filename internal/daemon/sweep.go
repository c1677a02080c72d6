package daemon

import (
	"context"
	"time"

	"baton/internal/record"
	"baton/internal/sys/clock"
)

const sweepRetry = time.Second

// Sweep is for a service that has ended in a process that goes on. Whatever it left under the
// process's lease would stay for ever, so Sweep does what that lease's end would have done.
// It returns at once, and keeps trying until the process closes. Call it after Wait.
func (s *Service) Sweep() {
	ctx := s.process.ctx
	s.process.workers.Go(func() {
		s.sweep(ctx)
		// A join that shared its transaction is sent again for as long as any write in it waits.
		if clock.Sleep(ctx, slowCallTimeout) {
			s.sweep(ctx)
		}
	})
}

func (s *Service) sweep(ctx context.Context) {
	for !s.sweepOnce(ctx) && clock.Sleep(ctx, sweepRetry) {
	}
}

// sweepOnce reports whether etcd has no leased key of this instance.
func (s *Service) sweepOnce(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	node := s.Config().Node
	records, err := s.shared.traffic.reader.Read(ctx, s.store)
	if err != nil {
		return false
	}
	member, term := records.Member(node), records.Term
	hasKey := member != nil && member.Instance == s.instance
	hasLock := records.Locked() && term.Holder.Instance == s.instance
	if !hasKey && !hasLock {
		return true
	}
	s.log.Info("deleting the keys that the stopped service left in etcd")
	// The next read shows whether these took.
	if hasKey {
		_, _ = s.store.WriteMember(ctx, record.MemberChange{Node: node, IfRev: member.Rev}, 0)
	}
	if hasLock {
		_, _ = s.store.WriteTerm(ctx, &record.Change{IfTermRev: records.TermRev, IfLockRev: records.Lock.Rev, Lock: record.DropLock}, 0)
	}
	return false
}
