package guard

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"baton/internal/guard/rules"
)

// Counts is what guards have done for a service unasked. It is kept in run_dir, because
// they mostly act when the supervisor is dead, and the next one must still report it.
type Counts struct{ Demotions, SelfFences, FailedSelfFences uint64 }

const maxCountsBytes = 256

func (f Files) countsFile() string { return string(f) + ".counts" }

// Counts is zero if the file is missing or damaged. It may block on the disk.
func (f Files) Counts() (c Counts, err error) {
	file, err := os.Open(f.countsFile())
	if errors.Is(err, fs.ErrNotExist) {
		return Counts{}, nil
	} else if err != nil {
		return Counts{}, err
	}
	defer file.Close()
	if _, err := fmt.Fscan(io.LimitReader(file, maxCountsBytes), &c.Demotions, &c.SelfFences, &c.FailedSelfFences); err != nil {
		c = Counts{}
	}
	return c, nil
}

// count adds to the file in the background. No demotion waits for it, and a failure only costs a metric.
func (svc *service) count(more Counts) {
	go svc.disk.Do(context.Background(), rules.MarkLimit, func() error { //nolint:errcheck // see above
		c, err := svc.files.Counts()
		if err != nil {
			return err
		}
		return replaceFile(svc.files.countsFile(), fmt.Sprintln(c.Demotions+more.Demotions, c.SelfFences+more.SelfFences, c.FailedSelfFences+more.FailedSelfFences))
	})
}

// executeAndCount counts self_fence as it starts, since it may never end.
func (svc *service) executeAndCount(ctx context.Context, job Job, spec ServiceSpec) error {
	if job.Hook != rules.SelfFence {
		return svc.execute(ctx, job, spec)
	}
	svc.count(Counts{SelfFences: 1})
	err := svc.execute(ctx, job, spec)
	if err != nil {
		svc.count(Counts{FailedSelfFences: 1})
	}
	return err
}
