package watchdog

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"baton/internal/sys/clock"
)

// fake is a host and its device.
type fake struct {
	mu sync.Mutex
	state
}

type state struct {
	running, open bool
	timeout       time.Duration
	feeds         int
	roundsUpFrom  time.Duration
	vacant        error
	opening       error
	feeding       error
	hang          map[string]chan struct{} // by call; each waits until its channel is closed
	hung          int
}

func (f *fake) set(change func(*state)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change(&f.state)
}

func (f *fake) get() (s state) {
	f.set(func(now *state) { s = *now })
	return s
}

func (f *fake) call(name string, do func(*state) error) (err error) {
	if unblock := f.get().hang[name]; unblock != nil {
		f.set(func(s *state) { s.hung++ })
		<-unblock
	}
	f.set(func(s *state) { err = do(s) })
	return err
}

func (f *fake) Open() (Device, error) {
	err := f.call("open", func(s *state) error {
		if s.opening == nil {
			s.running, s.open, s.feeds = true, true, s.feeds+1
		}
		return s.opening
	})
	if err != nil {
		return nil, err
	}
	return f, nil
}

func (f *fake) Vacant() error { return f.call("vacant", func(s *state) error { return s.vacant }) }
func (f *fake) Running() bool { return f.get().running }
func (f *fake) Report(error)  {}

func (f *fake) SetTimeout(timeout time.Duration) error {
	return f.call("set", func(s *state) error {
		s.timeout, s.feeds = timeout, s.feeds+1
		if s.roundsUpFrom != 0 && timeout >= s.roundsUpFrom {
			s.timeout *= 2
			return errors.New("rounded up")
		}
		return nil
	})
}

func (f *fake) Feed() error {
	return f.call("feed", func(s *state) error { s.feeds++; return s.feeding })
}

func (f *fake) Stop() error {
	return f.call("stop", func(s *state) error { s.running, s.open = false, false; return nil })
}

const short, long = 10 * time.Minute, 20 * time.Minute

type bench struct {
	*testing.T
	*fake
	watchdog *Watchdog
}

func newBench(t *testing.T, s state) bench {
	t.Parallel()
	b := bench{T: t, fake: &fake{state: s}}
	b.watchdog = New(b.fake)
	b.watchdog.patience = time.Minute
	return b
}

// impatient is for calls that are meant to give up.
func (b bench) impatient() {
	b.watchdog.mu.Lock()
	defer b.watchdog.mu.Unlock()
	b.watchdog.patience = 50 * time.Millisecond
}

func (b bench) inTime(service string, timeout time.Duration) *Claim {
	c := b.watchdog.Claim(service, timeout)
	c.Move(clock.Now() + time.Hour)
	return c
}

func (b bench) armed(service string, timeout time.Duration) *Claim {
	b.Helper()
	c := b.inTime(service, timeout)
	b.must(c.Arm(nil))
	return c
}

func (b bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// round returns the state after a whole round of the feeder.
func (b bench) round() state {
	b.watchdog.mu.Lock()
	b.watchdog.rouse()
	next := b.watchdog.next
	b.watchdog.mu.Unlock()
	<-next.done
	return b.get()
}

func (b bench) fed() bool {
	before := b.round().feeds
	return b.round().feeds > before
}

func TestServicesArmedAtOnceAllSucceed(t *testing.T) {
	b := newBench(t, state{})
	var claims []*Claim
	for i := range 20 {
		claims = append(claims, b.watchdog.Claim(fmt.Sprint(i), short)) // each is overdue until its turn
	}
	var all sync.WaitGroup
	for _, c := range claims {
		all.Go(func() {
			c.Move(clock.Now() + time.Hour)
			if err := c.Arm(nil); err != nil || b.get().timeout != short {
				t.Errorf("%s: %v, with a timeout of %v", c.service, err, b.get().timeout)
			}
		})
	}
	all.Wait()
	for _, c := range claims {
		if !b.fed() {
			t.Fatal("not fed for the claims that remain")
		}
		b.must(c.Release())
	}
	if b.get().running {
		t.Error("it runs after the last release")
	}
}

func TestPromotionBesideADemotionFeedsNothing(t *testing.T) {
	b := newBench(t, state{})
	leaving := b.armed("leaving", long)
	leaving.Move(0)
	before := b.round().feeds
	b.armed("coming", long)
	b.impatient()
	if err := b.inTime("shorter", short).Arm(nil); !errors.Is(err, errOverdue) && !errors.Is(err, errHung) {
		t.Errorf("a shorter timeout cannot be set without feeding, and yet: %v", err)
	}
	if leaving.Move(Hopeless); b.inTime("late", long).Arm(nil) == nil {
		t.Error("a service was promoted beside a failed demotion")
	}
	if b.round().feeds != before {
		t.Error("the reset was put off")
	}
	if b.must(leaving.Release()); !b.fed() {
		t.Error("not fed after the demotion")
	}
}

func TestTimeoutFollowsTheShortestClaim(t *testing.T) {
	b := newBench(t, state{})
	b.armed("patient", long)
	hasty := b.armed("hasty", short)
	if got := b.get().timeout; got != short {
		t.Errorf("with both: %v", got)
	}
	b.must(hasty.Release())
	if got := b.round().timeout; got != long {
		t.Errorf("after the shorter has left: %v", got)
	}
}

func TestTimeoutThatIsRoundedUpDoesNotGrow(t *testing.T) {
	b := newBench(t, state{roundsUpFrom: long})
	hasty := b.armed("hasty", short)
	b.armed("patient", long)
	b.must(hasty.Release())
	if got := b.round().timeout; got != short || !b.fed() {
		t.Errorf("the timeout is %v; want %v, and the device fed", got, short)
	}
}

func TestRefusedTimeoutDoesNotStopAnInheritedWatchdog(t *testing.T) {
	b := newBench(t, state{running: true, roundsUpFrom: short})
	c := b.inTime("left", short)
	c.Inherit()
	if err := c.Arm(nil); err == nil || !b.round().running {
		t.Errorf("got %v; want an error, and the device running until the demotion", err)
	}
	if b.must(c.Release()); b.get().running {
		t.Error("it runs after the demotion")
	}
}

func TestWatchdogThatRunsForAnotherIsLeftAlone(t *testing.T) {
	b := newBench(t, state{running: true})
	b.impatient()
	c := b.inTime("new", short)
	if c.Arm(nil) == nil {
		t.Error("it was armed")
	}
	_ = c.Release() // a busy machine may outlast the patience
	if s := b.round(); !s.running || s.feeds != 0 {
		t.Errorf("running: %t, after %d feeds", s.running, s.feeds)
	}
}

func TestStopIsPutOffWhileAServiceIsUnadopted(t *testing.T) {
	b := newBench(t, state{running: true, vacant: errors.New("an unadopted service")})
	c := b.watchdog.Claim("left", short)
	c.Inherit()
	b.must(c.Release())
	if s := b.round(); !s.running || s.feeds != 0 {
		t.Errorf("running: %t, after %d feeds", s.running, s.feeds)
	}
	if b.set(func(s *state) { s.vacant = nil }); b.round().running {
		t.Error("it runs with no unadopted service left")
	}
}

func TestDeviceThatIsBusyForAMomentIsWaitedFor(t *testing.T) {
	b := newBench(t, state{opening: ErrBusy})
	c, armed := b.inTime("new", short), make(chan error)
	go func() { armed <- c.Arm(nil) }()
	time.Sleep(2 * retryEvery)
	b.set(func(s *state) { s.opening = nil })
	b.must(<-armed)
}

func TestCallThatHangsHoldsUpNobodyAndFeedsNothingLate(t *testing.T) {
	for call, feeds := range map[string]int{"vacant": 0, "open": 1, "set": 2, "feed": 3} {
		t.Run(call, func(t *testing.T) {
			unblock := make(chan struct{})
			b := newBench(t, state{hang: map[string]chan struct{}{call: unblock}})
			b.impatient()
			c := b.inTime("new", short)
			for c.Resume(nil); b.get().hung == 0; {
				time.Sleep(time.Millisecond)
			}
			if err := c.Arm(nil); !errors.Is(err, errHung) {
				t.Errorf("got %v", err)
			}
			c.Resume(nil)
			c.Move(0)
			close(unblock)
			if got := b.round().feeds; got != feeds {
				t.Errorf("%d feeds, want the %d that began before the deadline", got, feeds)
			}
		})
	}
}

func TestClaimHearsOfADeviceThatHasFailed(t *testing.T) {
	for name, s := range map[string]state{"open": {opening: ErrGone}, "feed": {feeding: ErrGone}} {
		t.Run(name, func(t *testing.T) {
			b, lost := newBench(t, s), make(chan error)
			b.inTime("serving", time.Second).Resume(func(err error) { lost <- err })
			select {
			case err := <-lost:
				if !errors.Is(err, ErrGone) {
					t.Errorf("got %v", err)
				}
			case <-time.After(time.Minute):
				t.Error("it serves on without its watchdog")
			}
		})
	}
}
