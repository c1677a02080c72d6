package health

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sys/unix"

	"baton/internal/sys/bounded"
	"baton/internal/sys/proc"
)

// Process passes while any process of that name runs. Until ctx ends it
// watches the oldest, and searches /proc again only when that one is gone.
func Process(ctx context.Context, name string, ends Ends) Probe {
	return (&namedProcess{life: ctx, name: name, ends: ends}).check
}

type namedProcess struct {
	life context.Context
	name string
	ends Ends

	mu     sync.Mutex
	oldest *watched // nil while none is known
}

func (n *namedProcess) check(ctx context.Context) Outcome {
	n.mu.Lock()
	defer n.mu.Unlock()
	// A search takes a while on a host with many processes.
	ctx, cancel := impatient(ctx, 5*diskPatience)
	defer cancel()
	last := n.oldest
	if last != nil && last.runs() {
		if now, err := proc.Read(last.PID); err == nil && now.Name == last.Name {
			return passed
		}
	}
	var p proc.Process
	var found bool
	err := bounded.OnDisk(ctx, "process "+n.name, func() (err error) {
		p, found, err = proc.Oldest(n.name)
		return err
	})
	if err != nil {
		return Outcome{NoAnswer, fmt.Sprintf("cannot search for a process named %s: %v", n.name, err)}
	}
	if last != nil {
		last.stop()
		n.oldest = nil
	}
	if found {
		n.oldest = watch(n.life, unix.PidfdOpen, p, func() { n.check(n.life) })
		return passed
	}
	if last != nil && !last.runs() {
		n.ends.report(last.obituary() + ", and no other is named " + n.name)
	}
	return Outcome{Fail, "no process is named " + n.name}
}
