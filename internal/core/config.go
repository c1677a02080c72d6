// What the core is told of the settings, and the arithmetic that all its waits share.

package core

import (
	"math"
	"time"

	"baton/internal/record"
)

// Time is a reading of the node's own monotonic clock, which counts suspend.
// No node's Time is ever compared with another's.
type Time = time.Duration

// Never is later, and longAgo earlier, than any Time. Both leave room for arithmetic.
const (
	Never   Time = math.MaxInt64 / 4
	longAgo Time = -Never
)

// Config is what the core needs of a node's settings.
type Config struct {
	record.Profile

	// A verdict with no check is always fit.
	ChecksActive, ChecksStandby bool
	Deadman                     time.Duration
	ClusterDeadman              time.Duration
	// CheckInterval is the time between checks. Rise is how many passes in a row make an unfit node fit.
	CheckInterval time.Duration
	Rise          int
	// KeepsWhenAllUnfit: an unfit holder stays until a fit node can take over.
	KeepsWhenAllUnfit bool
	// Checks tells one set of health settings from another, and DataHook one data_changed.
	Checks, DataHook record.Digest

	// Demotes: there is a become_standby_from_active hook.
	Demotes bool
	// DemotionTimeout is that hook's. KillLimit is how long any hook may go unreported once its time is up or it is killed.
	DemotionTimeout, KillLimit time.Duration

	// Gated: fence.ports is set. Fencing.Gate says whether a successor may count on that.
	Gated bool

	AddressBeforeHook bool
	// NeedsAddress: the service cannot start without the address.
	NeedsAddress bool
	// StartsAhead: though AddressBeforeHook is set, some steps must start before the address is raised.
	StartsAhead bool
	Probe       bool
	// AddressLinger is the longest that a kernel keeps an address past its holder's deadline.
	AddressLinger time.Duration

	FailsBack     bool
	FailbackAfter time.Duration
	MaxRestart    int // 0 without a restart hook or a stack
	// RestartsOnlySteps: there is no restart hook, so a restart can mend nothing but a failed step.
	RestartsOnlySteps bool
	LimitsRelocation  bool
	MaxRelocate       int

	// SeesStandbys: the active service sends StandbysSeen. DoubtsCopy: the copy is in doubt until a CopyChanged says otherwise.
	SeesStandbys, DoubtsCopy bool

	// Pooled: the driver answers AskPlacement and ConfirmRoom.
	Pooled bool
	// MinFailuresTolerated, unless 0, needs a driver that answers AskTolerance too.
	MinFailuresTolerated int
	// QueuesStarts: the driver may hold a promotion back for those of other services.
	QueuesStarts bool
	// TakesData: there is a data_changed hook.
	TakesData bool

	// FreshKey becomes the heartbeat key if the group has none.
	FreshKey record.Key
	// Inherited is what the previous instance on this host left behind.
	Inherited Inherited
}

// Inherited is known from run_dir and the kernel, so it holds even when etcd cannot be reached.
type Inherited struct {
	Active bool // become_active ran, and no demotion succeeded after it
	Gate   bool // its gate is still in the kernel
	// Frozen is the term that it left frozen, since the host last booted; or 0.
	Frozen uint64
	// Pinned are the addresses that it left on this host with that term, wanted now or not.
	Pinned record.Addresses
	// StrayFor is how long the kernel may yet keep an address that it left, and that the settings have since lost.
	StrayFor time.Duration
}

// goodStart is how long a service must stay fit to count as well started. One
// that broke as it was promoted is found unfit within one deadman.
func (c *Config) goodStart() time.Duration { return 2 * c.Deadman }

// short is the part of a span that a holder may use. Everyone else waits the
// whole span, and the difference absorbs clock drift and taking the address off.
func short(d time.Duration) time.Duration { return d - max(d/10, 25*time.Millisecond) }

// long stretches a span that runs on another node's clock.
func long(d time.Duration) time.Duration { return d + d/10 }

// backoff doubles from first with each failure after the first, up to limit.
func backoff(failures int, first, limit time.Duration) time.Duration {
	return min(first<<min(max(failures-1, 0), 16), limit)
}
