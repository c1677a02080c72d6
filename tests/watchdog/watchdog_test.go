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

const (
	patience     = 12 * time.Minute
	firstRelease = "20d1f68bc37c09c11652335b7f37635ce660fc55"
)

func TestSystemWatchdog(t *testing.T) {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	kernel := filepath.Join(cache, "baton-tools", "kernel")
	if _, err := os.Stat(filepath.Join(kernel, "ipmi_watchdog.ko")); err != nil {
		t.Fatalf("%v; run .ci/install", err)
	}
	initramfs := pack(t, kernel)
	for _, scenario := range []string{"shared", "folder", "demotion", "killed", "ipmi"} {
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
			want = append(want, "awaiting the reset")
			var hardware []string
			if scenario == "ipmi" { // whose reset is silent: QEMU just exits
				hardware = []string{"-device", "ipmi-bmc-sim,id=bmc", "-device", "isa-ipmi-kcs,bmc=bmc"}
			} else {
				want = append(want, "softdog: Initiating system reboot")
			}
			console := boot(t, kernel, initramfs, scenario, hardware)
			rest, failed := console, strings.Contains(console, "FAIL") || strings.Contains(console, "Kernel panic")
			for _, line := range want {
				var found bool
				if _, rest, found = strings.Cut(rest, line); !found || failed {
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
		export CGO_ENABLED=0 GOARCH=amd64
		if [ -n "$HARNESS_BINARY" ]; then cp "$HARNESS_BINARY" "$ROOT/bin/baton"; else go build -ldflags='-s -w' -o "$ROOT/bin/baton" ../..; fi
		git -C ../.. archive --prefix=first/ "$FIRST_RELEASE" | tar -x -C "$ROOT/.."
		go build -C "$ROOT/../first" -ldflags='-s -w' -o "$ROOT/bin/first-baton" .
		cp testdata/* "$KERNEL"/*.ko "$ROOT"
		chmod +x "$ROOT/init"
		cp "$(command -v busybox)" "$(command -v etcd)" "$ROOT/bin"
		for library in $(ldd "$ROOT/bin/etcd" | grep -o '/[^ ]*'); do cp -L --parents "$library" "$ROOT"; done
		cd "$ROOT"
		find . | cpio --quiet -o -H newc -R 0:0 >../initramfs`
	dir := t.TempDir()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Env = append(os.Environ(), "ROOT="+filepath.Join(dir, "root"), "KERNEL="+kernel, "FIRST_RELEASE="+firstRelease)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("cannot build the initramfs: %v\n%s", err, output)
	}
	return filepath.Join(dir, "initramfs")
}

// boot runs a guest with no disk and no network until it resets or powers off, and returns its console.
func boot(t *testing.T, kernel, initramfs, scenario string, hardware []string) string {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	console, err := exec.CommandContext(ctx, "qemu-system-x86_64", append(hardware,
		"-accel", "tcg", "-m", "768", "-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
		// The guest's clock counts instructions and skips idle time, so the host's load cannot starve its watchdog.
		"-icount", "shift=1,sleep=off",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", initramfs,
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests scenario="+scenario,
	)...).CombinedOutput()
	if err != nil {
		t.Fatalf("qemu: %v\n%s", err, console)
	}
	return string(console)
}
