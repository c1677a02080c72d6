package kinds

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// stallWatch ends a call that has no timeout, once it stops saying that it works.
// The call's own limits cannot do that while it is blocked in the kernel.
type stallWatch struct {
	limit time.Duration
	timer atomic.Pointer[time.Timer] // that of the call under way
}

func (w *stallWatch) watch(ctx context.Context, f func(context.Context) error) error {
	stalled := fmt.Errorf("it has been blocked for %v; look for a hung disk", w.limit)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	timer := time.AfterFunc(w.limit, func() { cancel(stalled) })
	defer timer.Stop()
	w.timer.Store(timer)
	defer w.timer.Store(nil)
	err := f(ctx)
	if err != nil && errors.Is(context.Cause(ctx), stalled) {
		return stalled
	}
	return err
}

func (w *stallWatch) working() {
	if timer := w.timer.Load(); timer != nil {
		timer.Reset(w.limit)
	}
}
