//go:build system

package packaging

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestSystemComposeFailsOver(t *testing.T) {
	t.Parallel()
	// The shipped files, beside a fresh dist/ as in a checkout.
	dir, project, network := t.TempDir(), uniqueName(), fmt.Sprintf("10.213.%d", rand.IntN(256))
	run(t, "env", "-C", repo, "cp", "-r", "--parents", "Dockerfile", ".dockerignore", "examples/compose", dir)
	busybox, etcd := importImage(t, "busybox"), importImage(t, "etcd")
	run(t, "install", "-D", "-t", dir+"/dist", built(t, "baton-linux-%s"))
	compose := func(args ...string) []string {
		return append([]string{"env", "-C", dir + "/examples/compose", "BASE_IMAGE=" + busybox, "APP_IMAGE=" + busybox, "ETCD_IMAGE=" + etcd,
			"NET=" + network, "COMPOSE_HTTP_TIMEOUT=600", "DOCKER_BUILDKIT=0", "docker-compose", "--project-name", project}, args...)
	}
	container := func(service string) string { return project + "_" + service + "_1" }
	undo(t, compose("down", "--volumes", "--rmi", "local", "--timeout", "1")...)
	t.Cleanup(func() {
		if t.Failed() {
			logs, _ := try(compose("logs", "--tail", "40", "baton-a", "baton-b", "client")...)
			t.Log(logs)
		}
	})
	run(t, compose("up", "--detach", "--build")...)

	holds := map[string]func() bool{}
	for _, node := range []string{"a", "b"} {
		routes := "/proc/" + run(t, "docker", "inspect", "--format", "{{.State.Pid}}", container("node-"+node)) + "/net/fib_trie"
		holds[node] = func() bool {
			text, _ := os.ReadFile(routes)
			return bytes.Contains(text, []byte(" "+network+".200\n"))
		}
	}
	var watching sync.WaitGroup
	t.Cleanup(watching.Wait)
	watching.Go(func() {
		for ; t.Context().Err() == nil; time.Sleep(10 * time.Millisecond) {
			if holds["a"]() && holds["b"]() && holds["a"]() { // a again, or a move between two looks would count
				t.Error("both nodes hold the address")
				return
			}
		}
	})

	other := map[string]string{"a": "b", "b": "a"}
	answering := func() string {
		node, _, _ := strings.Cut(run(t, "docker", "logs", "--tail", "1", container("client")), " ")
		return node
	}
	// settle waits until one node serves the client and the other is its witness.
	settle := func() (active string) {
		await(t, "a protected group", func() (string, bool) {
			if active = answering(); other[active] == "" {
				return active, false
			}
			out, _ := try("docker", "exec", container("baton-"+active), "baton", "status", "--json")
			return out, strings.Contains(out, `"active": "`+active+`"`) && strings.Contains(out, `"witness": true`) && strings.Contains(out, `"failures_tolerated": 1`)
		})
		return active
	}

	contains(t, run(t, "docker", "logs", container("baton-"+settle())), "takes over in term")
	for _, node := range []string{"a", "b"} {
		await(t, node+" to be healthy", func() (string, bool) {
			health := run(t, "docker", "inspect", "--format", "{{.State.Health.Status}} {{json .State.Health.Log}}", container("baton-"+node))
			return health, strings.HasPrefix(health, "healthy")
		})
	}
	for _, fault := range []struct{ do, mend, target string }{
		{"stop", "start", "baton-"},
		{"kill", "start", "baton-"},
		{"pause", "unpause", "baton-"},
		{"stop", "start", "app-"},
		{"network disconnect " + project + "_default", "network connect " + project + "_default", "node-"},
	} {
		active := settle()
		target := container(fault.target + active)
		t.Log("docker", fault.do, target)
		run(t, strings.Fields("docker "+fault.do+" "+target)...)
		await(t, "the client to reach "+other[active], func() (string, bool) {
			node := answering()
			return node, node == other[active] && holds[node]() && !holds[active]()
		})
		if fault.do == "stop" {
			if code := run(t, "docker", "inspect", "--format", "{{.State.ExitCode}}", target); code != "0" && fault.target == "baton-" {
				t.Errorf("baton exited %s on docker stop", code)
			}
		}
		run(t, strings.Fields("docker "+fault.mend+" "+target)...)
		if fault.target == "node-" { // Docker may give the new interface a new name
			run(t, "docker", "restart", container("baton-"+active))
		}
	}
	settle()
}
