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

	"baton/internal/bounded"
	"baton/internal/config"
	"baton/internal/footprint"
	"baton/internal/guard/rules"
	"baton/internal/logging"
	"baton/internal/pid1"
	"baton/internal/record"
)

const (
	// marker is set only in the guard's environment. Its link to the supervisor is descriptor 3.
	marker = "BATON_INTERNAL_GUARD"
	linkFD = 3
	// withBoard is the marker's value when descriptor 4 is the board.
	withBoard = "board"
	boardFD   = 4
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
	var deadlines *board
	if err == nil && os.Getenv(marker) == withBoard {
		unix.CloseOnExec(boardFD) // no hook may move a deadline
		deadlines, err = openBoard(os.NewFile(boardFD, "deadlines"))
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "baton: %s is for baton's own use: %v\n", marker, err)
		os.Exit(2)
	}
	footprint.Shrink()
	// Apart from this goroutine, which is tied to the main thread and would cost each message a switch of threads.
	go func() {
		serve(link, deadlines)
		os.Exit(0)
	}()
	select {}
}

// guard is the guard's side of the link.
type guard struct {
	link    *conn[reply, request]
	board   *board
	wards   map[record.Instance]*ward
	dogs    dogs
	netlink bounded.Lane
	// dismissing are wards that the supervisor is done with, whose last hooks may still run.
	dismissing sync.WaitGroup
	etcd       executor
	// log goes straight to standard error, for what the guard does unasked: the supervisor cannot be relied on then.
	log   *slog.Logger
	flush func()
}

// serve obeys the supervisor until it is gone, then winds up whatever it left.
func serve(link *conn[reply, request], deadlines *board) {
	g := &guard{link: link, board: deadlines, wards: map[record.Instance]*ward{}, flush: func() {}}
	for {
		r, err := link.receive()
		if err != nil {
			break
		}
		g.handle(r)
	}
	link.socket.Close()

	for _, w := range g.wards {
		w.leave(true)
	}
	for _, w := range g.wards {
		go g.etcd.dial(w.charge.Etcd) //nolint:errcheck // it connects while the demotion runs, and recordDeath reports a failure
	}
	for _, w := range g.wards {
		<-w.finished
	}
	g.dismissing.Wait()
	_ = bounded.Call(rules.Briefly, g.etcd.close) // a connection may be stuck on a file or a name server
	g.dogs.warnOfResets(g.log)
	g.flush()
}

func (g *guard) handle(r request) {
	if r.Ping {
		g.link.send(reply{Pong: true}, nil)
	}
	switch w := g.wards[r.Instance]; {
	case r.Adopt != nil:
		g.adopt(r.Adopt)
	case r.Resume:
		for _, w := range g.wards {
			w.resume()
		}
	case r.Relock:
		if lock := g.link.takeFile(); w == nil {
			go lock.Close()
		} else if lock != nil {
			w.relock(lock)
		}
	case w == nil:
	case r.Mend:
		w.step(rules.MarksLost{})
	case r.Update != nil:
		w.update(*r.Update)
	case r.Deadline != nil:
		w.step(rules.Deadline(*r.Deadline))
	case r.Run != nil:
		w.step(*r.Run)
	case r.Kill != 0:
		w.step(rules.Kill{ID: r.Kill})
	case r.Demoting:
		w.step(rules.CallbackBegan{})
	case r.Dismiss:
		delete(g.wards, r.Instance)
		w.leave(false)
		g.dismissing.Go(func() {
			<-w.finished
			w.tell(reply{Dismissed: true})
		})
	}
}

func (g *guard) adopt(a *adoption) {
	if g.log == nil {
		settings := a.Charge.Log
		g.log, g.flush = logging.Detach(logging.NewHandler(os.Stderr, settings.Format == config.LogJSON, settings.Level))
		g.log = g.log.With("process", "guard")
	}
	w, err := newWard(g, a)
	if err != nil {
		// The supervisor must not believe itself guarded. It starts another guard, or gives up.
		g.log.Error("the guard cannot take on a service", "err", err)
		g.flush()
		os.Exit(1)
	}
	g.wards[a.Charge.Instance] = w
}
