//go:build system

package gate

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/nftables"

	"baton/internal/sim/lab/netns"
)

// nft runs the firewall's own program on the host.
func (r *rig) nft(input string, args ...string) string {
	r.Helper()
	var output bytes.Buffer
	cmd := exec.CommandContext(r.Context(), "nft", args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &output, &output
	r.must(r.host.Start(cmd))
	if err := cmd.Wait(); err != nil {
		r.Fatalf("nft %s: %v\n%s", args, err, &output)
	}
	return output.String()
}

// People save their firewall with `nft list ruleset`. A file that nft then refuses would leave the host with none.
func TestSystemSavedRulesetLoads(t *testing.T) {
	r := newRig(t)
	r.serve(r.addContainer(), v4.container, v6.container)
	r.publish(otherPort)
	r.wantPassing(r.toPorts())
	r.open(service)
	r.must(r.gate.Ticket(long, false))
	saved := r.nft("", "list", "ruleset")
	t.Log(saved)
	r.nft("flush ruleset\n"+saved, "-f", "-")
	r.wantPassing(r.toPorts())
	r.shut(Spec{})
	saved = r.nft("", "list", "ruleset")
	r.restart()
	r.nft("flush ruleset\n"+saved, "-f", "-")
	r.wantRefused(r.toPorts())
}

// guestStages are what testdata/init runs besides. They load modules, which no test may do to the host.
var guestStages = map[string]func(*testing.T){"modules": lacksModules, "flowtable": flowtableIsSeen}

// TestSystemDebianKernel runs this package's tests in a QEMU guest with no disk and no network.
func TestSystemDebianKernel(t *testing.T) {
	if stage := os.Getenv("GATE_GUEST"); stage != "" {
		t.Run(stage, guestStages[stage])
		return
	}
	const pack = `
		mkdir -p root/bin root/lib
		cp "$(command -v busybox)" root/bin
		cp "$TESTS" root/bin/tests
		for library in $(ldd root/bin/tests 2>/dev/null | grep -o '/[^ ]*'); do cp -L --parents "$library" root; done
		cp -r "$KERNEL/modules" root/lib
		install "$INIT" root/init
		cd root
		find . | cpio --quiet -o -H newc -R 0:0 >../initramfs`
	cache, cacheErr := os.UserCacheDir()
	kernel := filepath.Join(cache, "baton-tools", "kernel")
	tests, testsErr := os.Executable()
	script, scriptErr := filepath.Abs("testdata/init")
	if err := errors.Join(cacheErr, testsErr, scriptErr); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(filepath.Join(kernel, "modules")); err != nil {
		t.Fatalf("%v; run .ci/install", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 12*time.Minute)
	defer cancel()
	dir := t.TempDir()
	cmd := exec.CommandContext(ctx, "sh", "-ec", pack)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "KERNEL="+kernel, "TESTS="+tests, "INIT="+script)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("cannot build the initramfs: %v\n%s", err, output)
	}
	console, err := exec.CommandContext(ctx, "qemu-system-x86_64",
		"-accel", "tcg", "-m", "512", "-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
		// The guest's clock counts instructions and skips idle time, so the host's load does not matter.
		"-icount", "shift=1,sleep=off",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", filepath.Join(dir, "initramfs"),
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests",
	).CombinedOutput()
	for _, want := range []string{
		"--- PASS: TestSystemDebianKernel/modules", "--- PASS: TestSystemDebianKernel/flowtable", "--- PASS: TestPublishedPortIsGated", "all passed",
	} {
		if err != nil || !bytes.Contains(console, []byte(want)) {
			t.Fatalf("qemu: %v; want %q on the console:\n%s", err, want, console)
		}
	}
	t.Logf("%s", console)
}

func lacksModules(t *testing.T) {
	ns, err := netns.New()
	if err != nil {
		t.Fatal(err)
	}
	defer ns.Close()
	r := &rig{T: t, host: ns}
	for _, stage := range []struct{ load, want string }{
		{"", "modprobe nf_tables"}, {"nfnetlink", "modprobe nf_tables"}, {"nf_tables", "nft_reject_inet"}, {"nft_reject_inet", "nft_fib_inet"},
	} {
		if stage.load != "" {
			r.must(exec.CommandContext(t.Context(), "modprobe", stage.load).Run())
		}
		r.restart()
		if exists, err := netns.Open(ns, func() (bool, error) { return Exists(name) }); exists || err != nil {
			t.Errorf("with %q, Exists = %v, %v", stage.load, exists, err)
		}
		for _, err := range []error{
			ns.Do(func() error { return Check(service) }), r.tryOpen(service, long, true), ns.Do(func() error { return r.gate.Shut(service) }),
		} {
			if err == nil || !strings.Contains(err.Error(), stage.want) {
				t.Errorf("with %q, got %v, want %q", stage.load, err, stage.want)
			}
		}
		r.must(r.lift(true))
	}
	r.wantTables()
}

func flowtableIsSeen(t *testing.T) {
	r := newRig(t)
	r.open(service)
	r.firewall(func(c *nftables.Conn) {
		fast := c.AddTable(&nftables.Table{Name: "fast", Family: nftables.TableFamilyINet})
		c.AddFlowtable(&nftables.Flowtable{Table: fast, Name: "flows", Devices: []string{"eth0"}})
	})
	if tables, err := netns.Open(r.host, Offloading); err != nil || !slices.Equal(tables, []string{"fast"}) {
		t.Fatalf("Offloading = %q, %v", tables, err)
	}
}
