package embedded

import (
	"context"
	"log/slog"
	"os"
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

type logWriter struct{ log *slog.Logger }

func (w logWriter) Write(line []byte) (int, error) {
	message, level := strings.TrimSpace(string(line)), slog.LevelError
	if strings.Contains(message, "readonly txn") && strings.Contains(message, "context cancel") {
		level = slog.LevelDebug // the client left, as a hedged read does once another member has answered
	}
	w.log.Log(context.Background(), level, "embedded etcd", "message", message)
	return len(line), nil
}
