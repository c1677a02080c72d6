//go:build system

package keepalived

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// The checks that need pgrep, against two real processes.
func TestSystemTrackedProcesses(t *testing.T) {
	name := "p." + rand.Text()[:18] // longer than the kernel keeps
	program := filepath.Join(t.TempDir(), name)
	if err := os.Symlink("/bin/sleep", program); err != nil {
		t.Fatal(err)
	}
	for range 2 {
		cmd := exec.CommandContext(t.Context(), program, "600", "1")
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = cmd.Wait() })
	}
	for lines, fit := range map[string]bool{
		"NAME\nquorum 2": true, "NAME\nquorum 3": false, "NAME\nquorum_max 1": false, "absent\nquorum_max 0": true,
		"NAME\nweight 0 reverse": false, "absent\nweight 0 reverse": true,
		"PATH\nfull_command": true, "PATH 600 1": true, "PATH 600": false, "PATH\nparam_match": false,
		"PATH 600\nparam_match partial": true, "PATH 60\nparam_match partial": false, "PATH 60\nparam_match initial": true,
	} {
		top := "vrrp_track_process p { process " + strings.NewReplacer("NAME", name, "PATH", program).Replace(lines) + "\n}"
		command := load(t, translate(t, webWith("track_process { p }", top)).Services[0]).Health.Active.Command
		if command.Timeout *= 30; run(t, command) != fit {
			t.Errorf("%q: want fit to be %v from %q", lines, fit, command.Argv)
		}
	}
}
