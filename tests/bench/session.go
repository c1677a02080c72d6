package main

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"

	"baton/tests/harness"
)

// session is one run of the benchmark.
type session struct {
	options
	failed atomic.Bool // something could not be measured, or baton broke a promise

	busy busyLoops

	mu     sync.Mutex
	log    io.Writer
	trials map[string]func() sample
}

func (s *session) progress(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(s.log, format+"\n", args...)
}

// try runs f as a test would be run, clean-ups included, and reports whether
// all went well. A failure ends f alone, so the other rows are still measured.
func (s *session) try(name string, f func(harness.T)) bool {
	t := &task{name: name, session: s}
	t.isolate(func() { f(t) })
	for i := len(t.cleanups) - 1; i >= 0; i-- {
		t.isolate(t.cleanups[i])
	}
	return !t.Failed()
}

// task is the harness's T outside a test.
type task struct {
	name     string
	session  *session
	cleanups []func()
	failed   atomic.Bool
}

func (t *task) isolate(f func()) {
	var wg sync.WaitGroup
	wg.Go(f)
	wg.Wait()
}

func (t *task) Helper()          {}
func (t *task) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }
func (t *task) Failed() bool     { return t.failed.Load() }

func (t *task) Logf(format string, args ...any) {
	t.session.progress("%s: %s", t.name, fmt.Sprintf(format, args...))
}

func (t *task) Errorf(format string, args ...any) {
	t.failed.Store(true)
	t.session.failed.Store(true)
	t.Logf(format, args...)
}

func (t *task) Fatalf(format string, args ...any) { t.Errorf(format, args...); runtime.Goexit() }
func (t *task) Skipf(format string, args ...any)  { t.Fatalf(format, args...) }

// need returns the path of a program that Debian's package provides.
func need(t harness.T, program, debianPackage string) string {
	path, err := exec.LookPath(program)
	if err != nil {
		harness.Unavailable(t, fmt.Errorf("%w: install the package %s", err, debianPackage))
	}
	return path
}

// machine describes what the figures were measured on. The load tells a reader whether to trust them.
func machine(t harness.T) string {
	find := func(pattern string, text []byte, _ error) string {
		if m := regexp.MustCompile(pattern).FindSubmatch(text); m != nil {
			return strings.TrimSpace(string(m[1]))
		}
		return "unknown"
	}
	file := func(path, pattern string) string {
		text, err := os.ReadFile(path)
		return find(pattern, text, err)
	}
	version := func(program string) string {
		text, err := exec.Command(program, "--version").CombinedOutput()
		return find(`(\d+\.\d+\.\d+)`, text, err)
	}
	return fmt.Sprintf("%d cores (%s), load %s at the start, Linux %s, etcd %s, keepalived %s.\n",
		runtime.NumCPU(), file("/proc/cpuinfo", `model name\s*:(.*)`), file("/proc/loadavg", `(\S+)`),
		file("/proc/sys/kernel/osrelease", `(.*)`),
		version(need(t, "etcd", "etcd-server")), version(need(t, "keepalived", "keepalived")))
}
