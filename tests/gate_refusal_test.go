package tests

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

// noNftablesEnv makes the test binary become the command in its arguments, to which the kernel then seems to lack netfilter.
const noNftablesEnv = "TEST_NO_NFTABLES"

func init() {
	if os.Getenv(noNftablesEnv) != "" {
		fmt.Fprintln(os.Stderr, "run without nftables:", execWithoutNftables(os.Args[1:]))
		os.Exit(127)
	}
}

func execWithoutNftables(argv []string) error {
	const (
		load, equals, verdict = unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, unix.BPF_RET | unix.BPF_K
		// Places in struct seccomp_data, on a little-endian machine.
		call, firstArgument, thirdArgument = 0, 16, 32
	)
	filter := []unix.SockFilter{
		{Code: load, K: call}, {Code: equals, K: unix.SYS_SOCKET, Jf: 5},
		{Code: load, K: firstArgument}, {Code: equals, K: unix.AF_NETLINK, Jf: 3},
		{Code: load, K: thirdArgument}, {Code: equals, K: unix.NETLINK_NETFILTER, Jf: 1},
		{Code: verdict, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPROTONOSUPPORT)},
		{Code: verdict, K: unix.SECCOMP_RET_ALLOW},
	}
	runtime.LockOSThread() // a filter belongs to a thread
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(program))); errno != 0 {
		return errno
	}
	return unix.Exec(argv[0], argv, os.Environ())
}

func TestGateThatCannotWorkIsReportedAndNothingIsPromoted(t *testing.T) {
	t.Parallel()
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	for cause, env := range map[string]string{
		"CAP_NET_ADMIN": dropCapabilityEnv + "=" + strconv.Itoa(unix.CAP_NET_ADMIN),
		"nftables":      noNftablesEnv + "=1",
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			g := harness.New(t, harness.Options{Nodes: 1, Gated: true, HooksOnly: true, Manual: true})
			n := g.Node("a")
			command := func(name string) *exec.Cmd {
				cmd := n.Command(name, "-c", n.ConfigFile)
				cmd.Path, cmd.Args, cmd.Env = self, append([]string{self}, cmd.Args...), append(cmd.Env, env)
				return cmd
			}
			if r := g.Exec(n.Host, command("check")); r.Code == 0 || !strings.Contains(r.Stderr, "fence.ports") || !strings.Contains(r.Stderr, cause) {
				t.Errorf("want a refusal that names fence.ports and %s; got %s", cause, r)
			}
			n.StartCommand(command("run"))
			g.WaitLog(n, cause)
			g.Stays(harness.FailoverTimeout, "no hook runs", func() bool { return len(g.Hooks()) == 0 })
		})
	}
}
