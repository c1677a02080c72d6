//go:build system

package packaging

import (
	"bytes"
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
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

	holds, pids := map[string]func() bool{}, map[string]*atomic.Pointer[string]{"a": {}, "b": {}}
	locate := func(node string) {
		pids[node].Store(new(run(t, "docker", "inspect", "--format", "{{.State.Pid}}", container("baton-"+node))))
	}
	for node, pid := range pids {
		locate(node)
		holds[node] = func() bool {
			text, _ := os.ReadFile("/proc/" + *pid.Load() + "/net/fib_trie")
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

	server := func(node string) string {
		pid, err := try("docker", "exec", container("baton-"+node), "pidof", "httpd")
		if err != nil {
			return ""
		}
		return slices.MinFunc(strings.Fields(pid), func(a, b string) int { return cmp.Or(len(a)-len(b), strings.Compare(a, b)) }) // it forks for each request
	}
	first := settle()
	killed := server(first)
	run(t, "docker", "exec", container("baton-"+first), "kill", "-KILL", killed)
	await(t, "a new web server", func() (string, bool) {
		pid := server(first)
		return pid, pid != "" && pid != killed
	})
	for _, node := range []string{"a", "b"} {
		await(t, node+" to be healthy", func() (string, bool) {
			health := run(t, "docker", "inspect", "--format", "{{.State.Health.Status}} {{json .State.Health.Log}}", container("baton-"+node))
			return health, strings.HasPrefix(health, "healthy")
		})
	}
	for _, fault := range []struct{ do, mend string }{
		{"stop", "start"},
		{"kill", "start"},
		{"pause", "unpause"},
		{"network disconnect " + project + "_default", "network connect " + project + "_default"},
	} {
		active := settle()
		await(t, "the standby to run no web server", func() (string, bool) {
			pid := server(other[active])
			return pid, pid == ""
		})
		target := container("baton-" + active)
		t.Log("docker", fault.do, target)
		run(t, strings.Fields("docker "+fault.do+" "+target)...)
		await(t, "the client to reach "+other[active], func() (string, bool) {
			node := answering()
			return node, node == other[active] && holds[node]() && !holds[active]()
		})
		if code := run(t, "docker", "inspect", "--format", "{{.State.ExitCode}}", target); code != "0" && fault.do == "stop" {
			t.Errorf("baton exited %s on docker stop", code)
		}
		run(t, strings.Fields("docker "+fault.mend+" "+target)...)
		if strings.HasPrefix(fault.do, "network") { // Docker may give the new interface a new name
			run(t, "docker", "restart", target)
		}
		locate(active)
	}
	settle()
}
