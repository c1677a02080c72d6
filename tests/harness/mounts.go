package harness

import (
	"fmt"
	"os/exec"
)

// StartApart is Start in a mount namespace of the node's own, with an empty /run and /srv.
// setUp is shell text that runs there first. The mounts end with the node's last process.
func (n *Node) StartApart(setUp string) {
	n.g.t.Helper()
	baton := n.Command("run", "-c", n.ConfigFile)
	script := "mount -t tmpfs -o mode=755 run /run\nmount -t tmpfs -o mode=755 srv /srv\n" + setUp + "\nexec \"$@\""
	cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", script, "sh"}, baton.Args...)...)
	cmd.Env = baton.Env
	n.StartCommand(cmd)
}

// Inside returns a path by which the test reaches a file as the node's main process sees it.
func (n *Node) Inside(path string) string {
	n.g.t.Helper()
	return fmt.Sprintf("/proc/%d/root%s", n.PID(), path)
}
