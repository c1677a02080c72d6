//go:build system

package fenceagent

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/config"
)

func TestSystemMetadataOfEveryAgent(t *testing.T) {
	paths, _ := filepath.Glob("/usr/sbin/fence_*")
	if len(paths) < 50 {
		t.Fatalf("only %d agents are installed; install the package fence-agents", len(paths))
	}
	refused := strings.Fields("brocade cisco_mds compute crosslink evacuate heuristics_ping ifmib kdump mpath rcd_serial sanbox2 scsi")
	for _, path := range paths {
		name := strings.TrimPrefix(filepath.Base(path), "fence_")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			m, err := describe(t.Context(), "fence_"+name, "/")
			if isAgent := name != "ack_manual"; isAgent != (err == nil) {
				t.Fatalf("its metadata: %v", err)
			} else if !isAgent {
				return
			}
			if err := m.refusal(); (err != nil) != slices.Contains(refused, name) {
				t.Errorf("its refusal: %v", err)
			}
			// What it is said to lack must be enough.
			params := map[string]string{}
			for _, missing := range m.missing(nil) {
				params[missing] = "1"
			}
			if _, faults := resolve(config.FenceAgent{AgentParams: config.AgentParams{Params: params}}, "a", m); len(faults) > 0 {
				t.Errorf("with %v: %v", params, faults)
			}
			if name == "ipmilan" && params["ip"] == "" {
				t.Error("it is said to need no ip")
			}
		})
	}
}
