package demo

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	hookPipe = "hooks.pipe"
	// Opened for reading too, the pipe never blocks a hook, even once the demo is gone.
	hookScript = `echo "$BATON_NODE $BATON_HOOK" 1<>` + hookPipe

	promotion = "become_active"
)

type hookEvent struct {
	time       time.Time
	node, hook string
}

// hookLog hears every node's hooks through one pipe, and so in their true order.
type hookLog struct {
	pipe *os.File
	done chan struct{}

	mu   sync.Mutex
	seen []hookEvent
}

func newHookLog(dir string) (*hookLog, error) {
	path := filepath.Join(dir, hookPipe)
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		return nil, fmt.Errorf("create %s: %w", path, err)
	}
	pipe, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	l := &hookLog{pipe: pipe, done: make(chan struct{})}
	go func() {
		defer close(l.done)
		for lines := bufio.NewScanner(pipe); lines.Scan(); {
			node, hook, _ := strings.Cut(lines.Text(), " ")
			l.mu.Lock()
			l.seen = append(l.seen, hookEvent{time.Now(), node, hook})
			l.mu.Unlock()
		}
	}()
	return l, nil
}

func (l *hookLog) events() []hookEvent {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.seen)
}

func (l *hookLog) close() {
	l.pipe.Close()
	<-l.done
}

// twoActive reports every promotion that came before an earlier holder's demotion.
func twoActive(events []hookEvent) (err error) {
	var active []string
	for _, e := range events {
		active = slices.DeleteFunc(active, func(node string) bool { return node == e.node })
		if e.hook != promotion {
			continue
		}
		if len(active) > 0 {
			err = errors.Join(err, fmt.Errorf("promise broken: %s was promoted before %s was demoted", e.node, strings.Join(active, " and ")))
		}
		active = append(active, e.node)
	}
	return err
}
