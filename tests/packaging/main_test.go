//go:build system

// Package packaging tests what is shipped: packages, units, the image and the container examples.
package packaging

import (
	"context"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
)

const (
	version  = "1.2.3"
	patience = 3 * time.Minute
	demoEnd  = "  cut off  " // from the summary that a finished demo prints
)

var repo, scratch string

func TestMain(m *testing.M) {
	var err error
	if repo, err = filepath.Abs("../.."); err == nil {
		scratch, err = os.MkdirTemp("", "baton-packaging")
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(scratch)
	m.Run()
}

// Only this machine's architecture, so that the containers need not wait for a cross-build.
var buildNative = sync.OnceValues(func() (string, error) {
	return try("env", "VERSION="+version, "ARCHES="+runtime.GOARCH, "OUT="+scratch, repo+"/packaging/build")
})

// built returns the path of one of packaging/build's outputs, whose name has %s for the architecture.
func built(t *testing.T, name string) string {
	t.Helper()
	if out, err := buildNative(); err != nil {
		t.Fatalf("packaging/build: %v\n%s", err, out)
	}
	return filepath.Join(scratch, fmt.Sprintf(name, runtime.GOARCH))
}

func try(argv ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.WaitDelay = patience
	out, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(out)), err
}

func run(t *testing.T, argv ...string) string {
	t.Helper()
	out, err := try(argv...)
	if err != nil {
		t.Fatalf("%q: %v\n%s", argv, err, out)
	}
	return out
}

func undo(t *testing.T, argv ...string) {
	t.Cleanup(func() {
		if out, err := try(argv...); err != nil {
			t.Errorf("%q: %v\n%s", argv, err, out)
		}
	})
}

// await polls until look reports true, and otherwise fails with what it last saw.
func await(t *testing.T, what string, look func() (string, bool)) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(200 * time.Millisecond) {
		seen, ok := look()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s; last saw:\n%s", what, seen)
		}
	}
}

func contains(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

func uniqueName() string { return "batontest" + strings.ToLower(rand.Text()[:8]) }

// importImage makes a base image from this machine's programs, so that no registry is needed.
func importImage(t *testing.T, kind string) string {
	t.Helper()
	name := uniqueName()
	run(t, "bash", "-o", "pipefail", "-c", `testdata/rootfs "$0" | docker import - "$1"`, kind, name)
	undo(t, "docker", "rmi", name)
	return name
}
