package health

import (
	"context"
	"net"
	"path/filepath"
	"testing"
	"time"
)

func TestUnitWithAMissingOrSilentBus(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(t.TempDir(), "bus")
	check := unitOn(t.Context(), "unix:path="+socket, "db", nil)
	wantOutcome(t, check, NoAnswer, "is D-Bus running?")
	silent, err := net.Listen("unix", socket)
	must(t, err)
	defer silent.Close()
	wantOutcome(t, func(ctx context.Context) Outcome {
		ctx, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		defer cancel()
		return check(ctx)
	}, NoAnswer, "no answer in time")
}
