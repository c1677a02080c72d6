package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"slices"
	"sync"
	"syscall"
	"time"

	"baton/internal/clock"
	"baton/internal/config"
	"baton/internal/daemon"
)

const (
	// stagger spaces the services' first requests to etcd; longestStagger, while that is busy with writes.
	stagger, longestStagger = 4 * time.Millisecond, 250 * time.Millisecond
	// A service holds two locks and a socket, and more during a check or a hook.
	descriptorsEach, descriptorsShared = 8, 256
)

// ErrNoneStarted means that no file of the folder could be run.
var ErrNoneStarted = errors.New("no service of the folder could be started; mend the files that are named above, which `baton check` also lists")

// Runner keeps one service running for each usable file of a folder.
type Runner struct {
	log     *slog.Logger
	process *daemon.Process
	// keepMember is etcdmember.Keep, which this package's importers need not link.
	keepMember func(config.Config, *slog.Logger) (stop func())
	ready      chan struct{} // closed when the first service has started
	done       chan struct{} // closed when the last has ended

	mu         sync.Mutex
	units      map[*unit]struct{}
	member     *config.Config
	stopMember func()
	started    bool
	stopping   bool
	failures   []error // of services that ended while the process was stopping, or of the last one
}

// NewRunner starts nothing yet. log must never block.
func NewRunner(log *slog.Logger, keepMember func(config.Config, *slog.Logger) (stop func())) *Runner {
	return &Runner{
		log: log, process: daemon.NewProcess(log), keepMember: keepMember,
		ready: make(chan struct{}), done: make(chan struct{}), units: map[*unit]struct{}{},
	}
}

// Apply starts, reloads and stops services until they match files. It waits for
// no lock and no hook. Calls must not overlap.
func (r *Runner) Apply(files []File) {
	r.mu.Lock()
	if r.stopping {
		r.mu.Unlock()
		return
	}
	reloads, taken := r.match(files)
	r.launch(files, reloads, taken)
	if !r.started && len(r.units) == 0 {
		r.finish()
	}
	r.mu.Unlock()
	for _, u := range reloads {
		if u != nil {
			u.reload(r.log)
		}
	}
}

// match gives each running service its file, or stops it. A service follows its
// name, so renaming a file costs no failover. It returns the service of each file, and what those that stay have.
func (r *Runner) match(files []File) (owners []*unit, taken *claims) {
	owners, taken = make([]*unit, len(files)), &claims{member: r.member}
	byPath, byName := map[string]int{}, map[string]int{}
	for i, file := range slices.Backward(files) {
		if byPath[file.Path] = i; file.Err == nil {
			byName[file.Config.Service] = i
		}
	}
	var unmatched []*unit
	for u := range r.units {
		i, found := byPath[u.claim.File]
		if !found || files[i].Err != nil || files[i].Config.Service != u.claim.Service {
			i, found = byName[u.claim.Service]
		}
		switch {
		case u.leaving:
		case found && !u.launched && !reflect.DeepEqual(files[i].Config, u.claim):
			u.stop() // and launch starts it from the new settings
		case !found:
			unmatched = append(unmatched, u)
		default:
			owners[i], u.claim.File = u, files[i].Path
			u.want(files[i].Config)
			taken.add(u.claim)
		}
	}
	for _, u := range unmatched {
		// A file that cannot be used says nothing of what its author wants stopped.
		if i, found := byPath[u.claim.File]; found && owners[i] == nil {
			if err := files[i].Err; err != nil || taken.clash(files[i].Config) != nil {
				r.log.Error(reloadFailed, "service", u.claim.Service, "file", files[i].Path, "err", cmp.Or(err, taken.clash(files[i].Config)))
				owners[i] = u
				taken.add(u.claim)
				continue
			}
		}
		r.log.Info("no file has this service any more, so it stops", "service", u.claim.Service, "file", u.claim.File)
		u.stop()
	}
	return owners, taken
}

// launch starts the files that have no service.
func (r *Runner) launch(files []File, owners []*unit, taken *claims) {
	var leaving, fresh []*unit
	count := 0 // of the services that have descriptors, or will have
	for u := range r.units {
		if u.leaving {
			leaving = append(leaving, u)
		}
		if u.launched || !u.leaving {
			count++
		}
	}
	var limit syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit) // Go has raised it to the hard limit
	for i, file := range files {
		if owners[i] != nil {
			continue
		}
		err := file.Err
		if err == nil {
			err = taken.clash(file.Config)
		}
		// Running out of descriptors would fail the hooks of every service.
		if need := uint64(descriptorsShared + descriptorsEach*(count+1)); err == nil && limit.Cur < need {
			err = fmt.Errorf("the limit of %d open files has no room for another service; raise it to %d, with LimitNOFILE= or ulimit -n, and restart baton",
				limit.Cur, descriptorsShared+descriptorsEach*len(files))
		}
		if err != nil {
			r.log.Error(notRunning, "file", file.Path, "err", err)
			continue
		}
		taken.add(file.Config)
		u := newUnit(file.Config, leaving)
		r.units[u], fresh, count = struct{}{}, append(fresh, u), count+1
	}
	urgent, patient := queue(fresh)
	go func() {
		r.pace(urgent, 0) // a demotion needs no etcd
		r.pace(patient, longestStagger)
	}()
}

// queue sorts services by start_order, and sets apart those that an earlier baton left active.
func queue(units []*unit) (urgent, patient []*unit) {
	slices.SortStableFunc(units, func(a, b *unit) int { return cmp.Compare(a.claim.StartOrder, b.claim.StartOrder) })
	for _, u := range units {
		if daemon.LeftActive(u.claim) {
			urgent = append(urgent, u)
		} else {
			patient = append(patient, u)
		}
	}
	return urgent, patient
}

// pace starts services one after another. Each waits for etcd to calm down, for at most patience.
func (r *Runner) pace(units []*unit, patience time.Duration) {
	for _, u := range units {
		r.process.AwaitCalm(u.ctx, patience)
		go func() { r.retire(u, r.supervise(u)) }()
		clock.Sleep(u.ctx, stagger)
	}
}

// supervise runs one service from its start to its end.
func (r *Runner) supervise(u *unit) error {
	if !u.awaitPredecessors() {
		return nil
	}
	r.mu.Lock()
	cfg := u.claim
	u.launched = true
	r.mu.Unlock()
	service, err := r.process.Start(u.ctx, cfg, daemon.Callbacks{})
	if err != nil {
		if u.ctx.Err() != nil {
			return nil
		}
		return err
	}
	r.mu.Lock()
	u.service.Store(service)
	if u.leaving {
		go service.Stop()
	}
	if r.member == nil && hasMember(cfg) {
		// It outlives this service, since the others need it too.
		r.member, r.stopMember = new(service.Config()), r.keepMember(cfg, r.log)
	}
	if !r.started {
		r.started = true
		close(r.ready)
	}
	r.mu.Unlock()
	u.reload(r.log) // the file may have changed during the wait for the host lock
	return service.Wait()
}

func (r *Runner) retire(u *unit, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.units, u)
	u.cancel()
	close(u.done)
	// With nothing left after a failure, the service manager should know.
	crashed := err != nil && !u.leaving && u.service.Load() != nil && len(r.units) == 0
	if err != nil && (r.stopping || crashed) {
		r.failures = append(r.failures, fmt.Errorf("%s: %w", u.claim.Service, err))
	} else if err != nil {
		r.log.Error(notRunning, "service", u.claim.Service, "file", u.claim.File, "err", err)
	}
	if len(r.units) == 0 && (r.stopping || crashed || !r.started) {
		r.finish()
	}
}

// finish ends a Runner that has no service.
func (r *Runner) finish() {
	if !r.started && !r.stopping {
		r.failures = append(r.failures, ErrNoneStarted)
	}
	select {
	case <-r.done:
	default:
		close(r.done)
	}
	r.stopping = true
}

// Stop has every service stop at once, each as its on_shutdown says. A second
// call has those that are waiting for a successor retire without one.
func (r *Runner) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for u := range r.units {
		if service := u.service.Load(); r.stopping && service != nil {
			go service.StopNow()
		} else if !u.leaving {
			u.stop()
		}
	}
	if r.stopping = true; len(r.units) == 0 {
		r.finish()
	}
}

// Ready reports, once it is known, whether a service has started.
func (r *Runner) Ready() bool {
	select {
	case <-r.ready:
		return true
	case <-r.done:
		return false
	}
}

// Wait returns when all has stopped, and everything is closed. Call it once.
func (r *Runner) Wait() error {
	<-r.done
	r.process.Close()
	if r.stopMember != nil {
		r.stopMember() // after the services, whose releases need etcd
	}
	return errors.Join(r.failures...)
}

// Services returns those that run, in no order.
func (r *Runner) Services() (services []*daemon.Service) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for u := range r.units {
		if service := u.service.Load(); service != nil {
			services = append(services, service)
		}
	}
	return services
}

// Responds reports whether every service is still working through its events.
func (r *Runner) Responds(ctx context.Context) bool {
	return !slices.ContainsFunc(r.Services(), func(s *daemon.Service) bool { return !s.Responds(ctx) })
}
