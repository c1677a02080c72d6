package folder

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"syscall"
	"time"

	"baton/internal/config"
	"baton/internal/daemon"
	"baton/internal/status/pool"
	"baton/internal/sys/clock"
)

const (
	// stagger spaces the services' first requests to etcd; longestStagger, while that is busy with writes.
	stagger, longestStagger = 4 * time.Millisecond, 250 * time.Millisecond
	// A service holds two locks and a socket, and more during a check or a hook.
	descriptorsEach, descriptorsShared = 8, 256
)

// Apply starts, reloads and stops services until they match files. It waits for no
// host lock and no hook, and only so long for a disk. Calls must not overlap.
func (r *Runner) Apply(files []File) {
	r.mu.Lock()
	if r.stopping {
		r.mu.Unlock()
		return
	}
	owners, changed := r.match(files)
	r.mu.Unlock()
	// Twice, so that an address can pass from one service to another.
	for _, refused := range r.reloadAll(r.reloadAll(changed)) {
		r.log.Error(reloadFailed, "service", refused.cfg.Service, "file", refused.cfg.File, "err", refused.err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopping {
		return
	}
	r.launch(files, owners)
	if !r.started && len(r.units) == 0 {
		r.finish()
	}
}

// match gives each running service its file, or stops it. A service follows its
// name, so renaming a file costs no failover. It returns the service of each file, and the reloads to try.
func (r *Runner) match(files []File) (owners []*unit, reloads []reload) {
	owners = make([]*unit, len(files))
	taken := &claims{member: r.member}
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
			u.stop(withdrawing) // and launch starts it from the new settings
		case !found:
			unmatched = append(unmatched, u)
		default:
			owners[i], u.claim.File = u, files[i].Path
			reloads = append(reloads, reload{unit: u, cfg: files[i].Config})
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
		u.stop(withdrawing)
	}
	slices.SortFunc(reloads, func(a, b reload) int { return cmp.Compare(a.cfg.File, b.cfg.File) })
	return owners, reloads
}

// launch starts the files that have no service.
func (r *Runner) launch(files []File, owners []*unit) {
	var leaving []*unit
	var fresh []newcomer
	taken := &claims{member: r.member}
	count := 0 // of the services that have descriptors, or will have
	for u := range r.units {
		if u.leaving {
			leaving = append(leaving, u)
		} else {
			taken.add(u.claim)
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
		u := newUnit(file.Config)
		r.succeed(u, leaving)
		r.units[u], fresh, count = struct{}{}, append(fresh, newcomer{u, file.Config}), count+1
	}
	go func() {
		urgent, patient := queue(fresh)
		r.pace(urgent, 0) // a demotion needs no etcd
		r.pace(patient, longestStagger)
	}()
}

// succeed has u wait for the leaving services that still have its name or an address.
func (r *Runner) succeed(u *unit, leaving []*unit) {
	var own claims
	own.add(u.claim)
	for _, other := range leaving {
		if own.clash(other.claim) == nil {
			continue
		}
		u.after = append(u.after, other.done)
		if other.service.Load() != nil {
			r.log.Info("waiting to start until an earlier service has stopped and left etcd", "service", u.claim.Service, "earlier", other.claim.Service)
		}
		if pool.Key(other.claim.Etcd) != pool.Key(u.claim.Etcd) {
			other.stop(stopping) // its etcd may be gone for good
		}
	}
}

// newcomer has its own copy of the settings, which needs no lock.
type newcomer struct {
	*unit
	cfg config.Config
}

// queue sorts services by start_order, and sets apart those that an earlier baton left active.
func queue(list []newcomer) (urgent, patient []*unit) {
	slices.SortStableFunc(list, func(a, b newcomer) int { return cmp.Compare(a.cfg.StartOrder, b.cfg.StartOrder) })
	for i, left := range callEach(len(list), func(i int) bool { return daemon.LeftActive(list[i].cfg) }) {
		if left.value {
			urgent = append(urgent, list[i].unit)
		} else {
			patient = append(patient, list[i].unit)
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
