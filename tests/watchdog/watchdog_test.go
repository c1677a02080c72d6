//go:build system

// Package watchdog tests the real watchdog device, inside a QEMU guest and never on the host.
package watchdog

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"
)

const patience = 12 * time.Minute

func TestSystemWatchdog(t *testing.T) {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	kernel := filepath.Join(cache, "baton-tools", "kernel")
	if _, err := os.Stat(filepath.Join(kernel, "vmlinuz")); err != nil {
		t.Fatalf("%v; run .ci/install", err)
	}
	initramfs := pack(t, kernel)
	for _, scenario := range []string{"demotion", "killed", "folder"} {
		t.Run(scenario, func(t *testing.T) {
			t.Parallel()
			script, err := os.ReadFile(filepath.Join("testdata", scenario))
			if err != nil {
				t.Fatal(err)
			}
			var want []string
			for _, claim := range regexp.MustCompile(`(?m)^ok "(.*)"$`).FindAllSubmatch(script, -1) {
				want = append(want, "ok: "+string(claim[1]))
			}
			console := boot(t, kernel, initramfs, scenario)
			rest := console
			for _, line := range append(want, "awaiting the reset", "softdog: Initiating system reboot") {
				var found bool
				if _, rest, found = strings.Cut(rest, line); !found || strings.Contains(console, "FAIL") {
					t.Fatalf("want %q next, and no FAIL, on the console:\n%s", line, console)
				}
			}
			t.Log(console)
		})
	}
}

// pack builds the guest's only file system.
func pack(t *testing.T, kernel string) string {
	const script = `
		mkdir -p "$ROOT/bin"
		CGO_ENABLED=0 GOARCH=amd64 go build -ldflags='-s -w' -o "$ROOT/bin/baton" ../..
		cp testdata/* "$KERNEL"/*.ko "$ROOT"
		chmod +x "$ROOT/init"
		cp "$(command -v busybox)" "$(command -v etcd)" "$ROOT/bin"
		for library in $(ldd "$ROOT/bin/etcd" | grep -o '/[^ ]*'); do cp -L --parents "$library" "$ROOT"; done
		cd "$ROOT"
		find . | cpio --quiet -o -H newc -R 0:0 >../initramfs`
	dir := t.TempDir()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Env = append(os.Environ(), "ROOT="+filepath.Join(dir, "root"), "KERNEL="+kernel)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("cannot build the initramfs: %v\n%s", err, output)
	}
	return filepath.Join(dir, "initramfs")
}

// boot runs a guest with no disk and no network until it resets or powers off, and returns its console.
func boot(t *testing.T, kernel, initramfs, scenario string) string {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	console, err := exec.CommandContext(ctx, "qemu-system-x86_64",
		"-accel", "tcg", "-m", "768", "-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
		// The guest's clock counts instructions and skips idle time, so the host's load cannot starve its watchdog.
		"-icount", "shift=1,sleep=off",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests scenario="+scenario,
	).CombinedOutput()
	if err != nil {
		t.Fatalf("qemu: %v\n%s", err, console)
	}
	return string(console)
}
