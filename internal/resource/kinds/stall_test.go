package kinds

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestACallEndsOnlyOnceItStopsWorking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, began := &stallWatch{limit: time.Minute}, time.Now()
		err := w.watch(t.Context(), func(ctx context.Context) error {
			for range 100 {
				time.Sleep(59 * time.Second)
				w.working()
			}
			<-ctx.Done()
			return ctx.Err()
		})
		if took := time.Since(began); err == nil || !strings.Contains(err.Error(), "blocked for 1m") || took != 100*59*time.Second+time.Minute {
			t.Errorf("it ended after %v, with %v", took, err)
		}
	})
}
