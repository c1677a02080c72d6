package main

import (
	"cmp"
	"context"
	_ "embed"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"baton/tests/harness"
)

// keepalived's vrrp_track_process needs the kernel's process connector, which answers only in the first
// network and PID namespaces. The machine's are not ours to use, so this program runs again in a QEMU guest.

//go:embed guest.sh
var packGuest string

const (
	// guestMark is on the guest kernel's command line.
	guestMark     = "baton-bench-guest"
	guestPatience = 30 * time.Minute
	guestRounds   = 10
)

var trackedInGuest = failover{
	name: "service-killed-guest", title: "the same in an emulated guest, beside `vrrp_track_process`", fault: serviceKilled,
	baton: batonWithPidfile(), keepalived: withServers(keepalivedExtended("keepalived[track_process]", time.Second, false, trackProcess)),
}

func init() {
	register(benchCase{name: trackedInGuest.name, order: 66, run: func(s *session) report {
		row := outageRow{title: trackedInGuest.title}
		if !s.try(trackedInGuest.name, func(t harness.T) { row.baton, row.keepalived = s.bootGuest(t) }) {
			row.baton.failed, row.keepalived.failed = true, true
		}
		return report{outages: []outageRow{row}}
	}})
}

const trackProcessConfig = `net_namespace %s
vrrp_track_process server {
	process %s
}
`

// trackProcess starts keepalived in the guest's first namespace. It opens the connector there, and then enters its node's.
func trackProcess(g *harness.Group, n *harness.Node) keepalivedExtras {
	link := "/run/netns/" + n.Name
	g.Must(os.RemoveAll(link), os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), n.Host.NS.Fd()), link))
	return keepalivedExtras{
		top: fmt.Sprintf(trackProcessConfig, n.Name, serverName(n)), instance: "\ttrack_process {\n\t\tserver\n\t}\n",
		launcher: []string{"nsenter", "-n/proc/1/ns/net"},
	}
}

// guestSample is a sample on its way through the guest's console.
type guestSample struct{ Outages, TwoHolders []time.Duration }

var guestResult = regexp.MustCompile(`(?m)^result: (.*\])`)

func inGuest() bool {
	line, _ := os.ReadFile("/proc/cmdline")
	return slices.Contains(strings.Fields(string(line)), guestMark)
}

// measureInGuest is all that the program does there. It prints no result unless both contenders were measured.
func (s *session) measureInGuest() int {
	var result [2]guestSample
	for i, c := range []contender{trackedInGuest.baton, trackedInGuest.keepalived} {
		found := s.trial(trackedInGuest, c)
		result[i] = guestSample{found.outages, found.twoHolders}
	}
	text, err := json.Marshal(result)
	if err != nil || s.failed.Load() {
		return 1
	}
	fmt.Printf("\nresult: %s\n", text)
	return 0
}

// bootGuest runs a guest with no disk and no network, and returns what it measured.
func (s *session) bootGuest(t harness.T) (baton, keepalived sample) {
	must := func(err error, output []byte) {
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
	}
	cache, err := os.UserCacheDir()
	must(err, nil)
	kernel := filepath.Join(cache, "baton-tools", "kernel")
	if bridge, _ := filepath.Glob(kernel + "/modules/*/kernel/net/bridge/bridge.ko"); bridge == nil {
		t.Fatalf("%s lacks the guest's kernel or its modules; run .ci/install", kernel)
	}
	self, err := os.Executable()
	must(err, nil)
	dir, err := os.MkdirTemp("", "baton-guest-")
	must(err, nil)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })

	pack := exec.Command("sh", "-ec", packGuest)
	pack.Dir = dir
	pack.Env = append(os.Environ(), "KERNEL="+kernel, "BENCH="+self, "BATON="+harness.Binary(t),
		fmt.Sprint("ROUNDS=", cmp.Or(s.rounds, guestRounds)), "BUSYBOX="+need(t, "busybox", "busybox-static"))
	output, err := pack.CombinedOutput()
	must(err, output)

	ctx, cancel := context.WithTimeout(context.Background(), guestPatience)
	defer cancel()
	console, err := exec.CommandContext(ctx, need(t, "qemu-system-x86_64", "qemu-system-x86"),
		"-accel", "tcg", "-m", "1536", "-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
		// The guest's clock counts a nanosecond for each instruction, so neither emulation nor the machine's load shows in it.
		"-icount", "shift=0,sleep=off",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", filepath.Join(dir, "initramfs"),
		"-append", "console=ttyS0 quiet panic=-1 mitigations=off cryptomgr.notests "+guestMark,
	).CombinedOutput()
	must(err, console)
	found := guestResult.FindSubmatch(console)
	if found == nil {
		t.Fatalf("the guest gave no result:\n%s", console)
	}
	if s.verbose {
		t.Logf("%s", console)
	}
	var result [2]guestSample
	must(json.Unmarshal(found[1], &result), console)
	return sample{outages: result[0].Outages, twoHolders: result[0].TwoHolders}, sample{outages: result[1].Outages, twoHolders: result[1].TwoHolders}
}
