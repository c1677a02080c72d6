package logging

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// stuckWriter blocks until open is closed.
type stuckWriter struct {
	open chan struct{}
	text strings.Builder
}

func (w *stuckWriter) Write(p []byte) (int, error) {
	<-w.open
	return w.text.Write(p)
}

func TestLinesKeepTheirOrderLevelAndAttributes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log, flush := Detach(NewHandler(&out, true, slog.LevelInfo))
		log.Debug("hidden")
		log.With("node", "a").WithGroup("hook").Info("first", "line", "two\nlines")
		log.Warn("second")
		flush()
		lines := strings.Split(strings.TrimSpace(out.String()), "\n")
		if len(lines) != 2 || !json.Valid([]byte(lines[0])) || !strings.Contains(lines[1], "second") ||
			!strings.Contains(lines[0], `"msg":"first","node":"a","hook":{"line":"two\nlines"}`) {
			t.Errorf("the log is:\n%s", &out)
		}
	})
}

func TestStuckReaderLosesLinesAndIsTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := &stuckWriter{open: make(chan struct{})}
		log, flush := Detach(NewHandler(w, false, slog.LevelInfo))
		log.Info("line")
		synctest.Wait()
		for range queueLength + 5 {
			log.Info("line")
		}
		close(w.open)
		flush()
		if text := w.text.String(); strings.Count(text, "msg=line") != queueLength+1 || !strings.Contains(text, "count=5") {
			t.Errorf("%d lines were kept; the log begins:\n%.400s", strings.Count(text, "msg=line"), text)
		}
	})
}

// synctest also fails this test if the writer's goroutine is left behind.
func TestFlushGivesUpOnAStuckReader(t *testing.T) {
	for _, lines := range []int{1, 2 * queueLength} {
		synctest.Test(t, func(t *testing.T) {
			w := &stuckWriter{open: make(chan struct{})}
			defer close(w.open)
			log, flush := Detach(NewHandler(w, false, slog.LevelInfo))
			log.Info("line")
			synctest.Wait()
			for range lines {
				log.Info("line")
			}
			began := time.Now()
			flush()
			if waited := time.Since(began); waited != time.Second {
				t.Errorf("flush waited %v", waited)
			}
			log.Info("a late line does no harm")
		})
	}
}
