package tests

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

// dropCapabilityEnv makes the test binary give up the capability of that number
// and become the command in its arguments, as setpriv would.
const dropCapabilityEnv = "TEST_DROP_CAPABILITY"

func init() {
	if capability, err := strconv.Atoi(os.Getenv(dropCapabilityEnv)); err == nil {
		fmt.Fprintln(os.Stderr, "run without a capability:", execWithoutCapability(capability, os.Args[1:]))
		os.Exit(127)
	}
}

func execWithoutCapability(capability int, argv []string) error {
	runtime.LockOSThread() // capabilities belong to a thread
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Inheritable &^= 1 << capability
	if err := unix.Capset(&header, &sets[0]); err != nil {
		return err
	}
	if err := unix.Prctl(unix.PR_CAPBSET_DROP, uintptr(capability), 0, 0, 0); err != nil {
		return err
	}
	return unix.Exec(argv[0], argv, os.Environ())
}

func TestAddressNeedsBothCapabilities(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true})
	n := g.Node("a")
	self, err := os.Executable()
	g.Must(err)
	for name, capability := range map[string]int{"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_NET_RAW": unix.CAP_NET_RAW} {
		for _, command := range []string{"run", "check"} {
			cmd := n.Command(command, "-c", n.ConfigFile)
			cmd.Path, cmd.Args = self, append([]string{self}, cmd.Args...)
			cmd.Env = append(cmd.Env, dropCapabilityEnv+"="+strconv.Itoa(capability))
			if r := g.Exec(n.Host, cmd); r.Code != 1 && r.Code != 2 || !strings.Contains(r.Stdout+r.Stderr, name) {
				t.Errorf("without %s, want a refusal that names it; got %s", name, r)
			}
		}
	}
	keys, err := g.EtcdClient().Get(g.Context(), harness.Key(""), clientv3.WithPrefix())
	g.Must(err)
	if len(keys.Kvs)+len(g.Hooks())+len(g.History()) > 0 {
		t.Errorf("a refused start left keys %v, hooks %v, addresses %v", keys.Kvs, g.Hooks(), g.History())
	}
}
