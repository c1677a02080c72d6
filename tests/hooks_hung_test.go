package tests

import (
	"context"
	"os"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"testing"
	"time"

	"baton/internal/hooks"
	"baton/tests/harness"
)

// callsInside counts this process's goroutines that are inside a function.
func callsInside(function string) int {
	var dump strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&dump, 2)
	return strings.Count(dump.String(), "\n"+function)
}

// It is not parallel, because it counts the process's stuck calls.
func TestCanStartOnAHungDisk(t *testing.T) {
	dir := t.TempDir()
	program := filepath.Join(dir, "true")
	if err := os.Symlink("/bin/true", program); err != nil {
		t.Fatal(err)
	}
	command := hooks.Command{Argv: []string{program}}
	release := harness.HangFolder(t, dir)
	for range 40 {
		ctx, cancel := context.WithTimeout(t.Context(), 5*time.Millisecond)
		err := hooks.CanStart(ctx, command, "/")
		cancel()
		if err == nil || !strings.Contains(err.Error(), "does not answer") {
			t.Fatalf("on a hung disk: %v", err)
		}
	}
	if stuck := callsInside("baton/internal/hooks.CanStart.func"); stuck < 1 || stuck > 3 {
		t.Errorf("40 calls left %d stuck", stuck)
	}
	release()
	if err := hooks.CanStart(t.Context(), command, "/"); err != nil {
		t.Errorf("after the hang: %v", err)
	}
}
