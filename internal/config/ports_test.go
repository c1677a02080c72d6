package config

import (
	"strings"
	"testing"
)

func TestPortsFromEverySource(t *testing.T) {
	want := []Port{{5432, TCP}, {53, UDP}, {53, TCP}}
	for name, src := range map[string]Sources{
		"file":     {File: write(t, minimal+"fence:\n  ports: [5432, 53/udp, 53/TCP]\n")},
		"variable": {File: write(t, minimal), Environ: []string{"BATON_FENCE_PORTS=5432,53/udp 53"}},
		"flag":     {File: write(t, minimal), Flags: []Flag{{Key: "fence.ports", Value: "[5432, 53/udp, 53]"}}},
	} {
		wantEqual(t, "ports from a "+name, mustLoad(t, src).Fence.Ports, want)
	}
}

func TestBadPorts(t *testing.T) {
	for lines, want := range map[string]string{
		"fence.ports: 0":                                     `:5: fence.ports: "0" is not a port`,
		"fence.ports: 65536":                                 "is not a port",
		"fence.ports: 80-90":                                 "list single numbers",
		"fence.ports: 53/sctp":                               "neither tcp nor udp",
		"fence.ports: [80, 80/tcp]":                          "80 is listed twice",
		"fence.ports: " + strings.Repeat("80,", 65):          "limit of 64",
		"fence.ports: 80\nfailover_timeout: 499ms":           "at least 500ms",
		"fence.ports: 80\nhttp.listen: ':80'":                "own port (http.listen)",
		"fence.ports: [74, 74/udp]\nheartbeat.listen: ':74'": "74/udp is baton's own port (heartbeat.listen)",
	} {
		wantProblems(t, Sources{File: write(t, minimal+lines+"\n")}, want)
	}
	embedded := "service: db\nnode: a\netcd.embedded.members: {a: 127.0.0.1}\nfence.ports: [2379, 2380, 2381]\n"
	wantProblems(t, Sources{File: write(t, embedded)}, "2379 is baton's own", "2380 is baton's own")
}
