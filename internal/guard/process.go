package guard

import (
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/guard/rules"
	"baton/internal/guard/watchdog"
	"baton/internal/record"
	"baton/internal/sys/bounded"
	"baton/internal/sys/footprint"
	"baton/internal/sys/logging"
	"baton/internal/sys/pid1"
	"baton/lease"
)

const (
	// marker is set only in the guard's environment. Its link to the supervisor is descriptor 3.
	marker = "BATON_INTERNAL_GUARD"
	linkFD = 3
	// The two ends of the lifeline.
	heldFD, watchedFD = 4, 5
	// withDeadlines is the marker's value when descriptor 6 is the shared memory.
	withDeadlines = "deadlines"
	deadlinesFD   = 6
)

func init() {
	if os.Getenv(marker) == "" {
		return
	}
	// A signal to the whole unit or terminal is for the supervisor, which needs the guard to act on it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP, syscall.SIGPIPE, syscall.SIGTTOU)
	name := []byte(pid1.GuardName + "\x00") // init runs on the main thread, whose name is the process's
	_, _, _ = unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_NAME, uintptr(unsafe.Pointer(&name[0])), 0)
	link, err := newConn[reply, request](os.NewFile(linkFD, "supervisor"))
	var deadlines *sharedDeadlines
	if err == nil && os.Getenv(marker) == withDeadlines {
		unix.CloseOnExec(deadlinesFD) // no hook may move a deadline
		deadlines, err = openSharedDeadlines(os.NewFile(deadlinesFD, "deadlines"))
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "baton: %s is for baton's own use: %v\n", marker, err)
		os.Exit(2)
	}
	footprint.Shrink()
	// Apart from this goroutine, which is tied to the main thread and would cost each message a switch of threads.
	go func() {
		serve(link, deadlines, inheritLifeline())
		os.Exit(0)
	}()
	select {}
}

// guard is the guard's side of the link.
type guard struct {
	link      *conn[reply, request]
	deadlines *sharedDeadlines
	lifeline  lifeline
	services  map[record.Instance]*service
	watchdogs watchdogs
	netlink   bounded.Lane
	gates     *gates
	// dismissing are services that the supervisor is done with, whose last hooks may still run.
	dismissing sync.WaitGroup
	notifying  sync.WaitGroup
	etcd       etcdClients
	// log goes straight to standard error, for what the guard does unasked: the supervisor cannot be relied on then.
	log   *slog.Logger
	flush func()
}

// serve obeys the supervisor until it is gone, then ends the services that it left.
func serve(link *conn[reply, request], deadlines *sharedDeadlines, life lifeline) {
	g := &guard{
		link: link, lifeline: life, deadlines: deadlines, services: map[record.Instance]*service{}, flush: func() {}, gates: newGates(),
		watchdogs: watchdogs{byID: map[watchdog.ID]*sharedWatchdog{}}, etcd: etcdClients{clients: map[string]*lease.Client{}},
	}
	for {
		r, err := link.receive()
		if err != nil {
			break
		}
		g.handle(r)
	}
	link.socket.Close()

	for _, svc := range g.services {
		svc.leave(true)
	}
	for _, svc := range g.services {
		go g.etcd.dial(svc.spec.Etcd) //nolint:errcheck // it connects while the demotion runs, and recordDeath reports a failure
	}
	for _, svc := range g.services {
		<-svc.finished
	}
	g.dismissing.Wait()
	_ = bounded.Call(rules.Briefly, func() error { g.gates.kernel.Close(); return nil })
	_ = bounded.Call(rules.Briefly, g.etcd.close) // a connection may be stuck on a file or a name server
	g.watchdogs.warnOfResets(g.log)
	g.finishNotices()
	g.flush()
}

func (g *guard) handle(r request) {
	if r.Ping {
		g.link.send(reply{Pong: true}, nil)
	}
	switch svc := g.services[r.Instance]; {
	case r.Adopt != nil:
		g.adopt(r.Adopt)
	case r.Resume:
		for _, svc := range g.services {
			svc.resume()
		}
	case r.Relock:
		if lock := g.link.takeFile(); svc == nil {
			go lock.Close()
		} else if lock != nil {
			svc.relock(lock)
		}
	case svc == nil:
	case r.Mend:
		svc.step(rules.MarksLost{})
	case r.Update != nil:
		svc.update(*r.Update)
	case r.Deadline != nil:
		svc.step(rules.Deadline(*r.Deadline))
	case r.Run != nil:
		svc.step(*r.Run)
	case r.Notify != nil:
		svc.notify(*r.Notify)
	case r.Kill != 0:
		svc.step(rules.Kill{ID: r.Kill})
	case r.ShutGate != 0:
		svc.step(rules.ShutGate{ID: r.ShutGate})
	case r.Demoting:
		svc.step(rules.CallbackBegan{})
	case r.Dismiss:
		delete(g.services, r.Instance)
		svc.leave(false)
		g.dismissing.Go(func() {
			<-svc.finished
			svc.tell(reply{Dismissed: true})
		})
	}
}

func (g *guard) adopt(a *adoption) {
	if g.log == nil {
		settings := a.Spec.Log
		g.log, g.flush = logging.Detach(logging.NewHandler(os.Stderr, settings.Format == config.LogJSON, settings.Level))
		g.log = g.log.With("process", "guard")
	}
	svc, err := newService(g, a)
	if err != nil {
		// The supervisor must not believe itself guarded. It starts another guard, or gives up.
		g.log.Error("the guard cannot take on a service", "err", err)
		g.flush()
		os.Exit(1)
	}
	g.services[a.Spec.Instance] = svc
}
