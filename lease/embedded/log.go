package embedded

import (
	"context"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"sync/atomic"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// newZap passes etcd's errors to log. Without a log, the message with which
// etcd ends the process still goes to standard error: an exit is never silent.
// While it stops, etcd reports each closed listener as an error; those are dropped.
func newZap(log *slog.Logger, stopping *atomic.Bool) *zap.Logger {
	level := zapcore.ErrorLevel
	if log == nil {
		log, level = slog.New(slog.NewTextHandler(os.Stderr, nil)), zapcore.PanicLevel
	}
	encoder := zapcore.NewConsoleEncoder(zapcore.EncoderConfig{MessageKey: "msg", ConsoleSeparator: " "})
	enabled := zap.LevelEnablerFunc(func(l zapcore.Level) bool {
		return l >= zapcore.PanicLevel || l >= level && !stopping.Load()
	})
	return zap.New(zapcore.NewCore(encoder, zapcore.AddSync(logWriter{log}), enabled))
}

// routine matches what etcd calls errors, and are none: a read whose client has
// left, as a hedged one does; a check that comes too early on a new member, and
// is repeated; a learner that is asked about too early; and the listeners of a member that stops before it was ready.
var routine = regexp.MustCompile(`readonly txn.*context cancel|^failed to update storage version.*missing term|^rejecting promote learner|^setting up serving.*server is stopping`)

type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(line []byte) (int, error) {
	message, level := strings.TrimSpace(string(line)), slog.LevelError
	if routine.MatchString(message) {
		level = slog.LevelDebug
	}
	w.log.Log(context.Background(), level, "embedded etcd", "message", message)
	return len(line), nil
}
