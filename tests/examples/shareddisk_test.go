//go:build system

package examples

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"baton/tests/harness"
)

// newDisk returns a loop device with a new file system. The kernel frees it when the test's last process ends, however that comes.
func newDisk(t *testing.T, g *harness.Group) *os.File {
	t.Helper()
	content, path := filepath.Join(g.Dir, "content"), filepath.Join(g.Dir, "disk.img")
	g.Must(os.MkdirAll(content+"/data", 0o755), os.Chmod(content+"/data", 0o777))
	if out, err := exec.Command("mkfs.ext4", "-q", "-d", content, path, "32M").CombinedOutput(); err != nil {
		t.Fatalf("mkfs.ext4: %v: %s", err, out)
	}
	image, err := os.OpenFile(path, os.O_RDWR, 0)
	g.Must(err)
	defer image.Close()
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		harness.Unavailable(t, err)
	}
	defer control.Close()
	for range 10 {
		free, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		g.Must(err)
		disk, err := os.OpenFile(fmt.Sprint("/dev/loop", free), os.O_RDWR, 0)
		g.Must(err)
		t.Cleanup(func() { disk.Close() })
		err = unix.IoctlLoopConfigure(int(disk.Fd()), &unix.LoopConfig{Fd: uint32(image.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}})
		if !errors.Is(err, unix.EBUSY) { // another program was quicker
			g.Must(err)
			return disk
		}
	}
	t.Fatal("no loop device is free")
	return nil
}

// firstMounts reads ext4's mount count. A mount made while another still exists shares its superblock, and is not counted.
func firstMounts(g *harness.Group, disk *os.File) int {
	const offset = 1024 + 0x34
	var count [2]byte
	_, err := disk.ReadAt(count[:], offset)
	g.Must(err)
	return int(binary.LittleEndian.Uint16(count[:]))
}

// loseUnsynced does to a mounted ext4 what a power cut does. The end of a mount namespace alone would unmount it cleanly.
func loseUnsynced(g *harness.Group, mount string) {
	const shutdown, noFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	dir, err := os.Open(mount)
	g.Must(err)
	defer dir.Close()
	g.Must(unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, noFlush))
}

// labIPMI has the real agent's metadata, and switches the lab's hosts.
const labIPMI = `while IFS== read -r name value; do eval "$name=\$value"; done
[ "$action" != metadata ] || exec /usr/sbin/fence_ipmilan -o metadata
[ "$action $password" = "off opensesame" ] || exit 1
case $ip in 192.0.2.211) BATON_FENCE_TARGET=a;; 192.0.2.212) BATON_FENCE_TARGET=b;; *) exit 1;; esac
touch asked
`

func TestSystemSharedDisk(t *testing.T) {
	t.Parallel()
	for program, debianPackage := range map[string]string{
		"/usr/lib/ocf/resource.d/heartbeat/Filesystem": "resource-agents", "fence_ipmilan": "fence-agents",
		"fuser": "psmisc", "modprobe": "kmod", "mkfs.ext4": "e2fsprogs", "rsync": "rsync",
	} {
		need(t, program, debianPackage)
	}
	g := deploy(t, "shared-disk", "files", harness.Options{Nodes: 2})
	a, b := g.Node("a"), g.Node("b")
	disk := newDisk(t, g)
	slowSwitch, letSwitch := g.Gate()
	for _, n := range g.Nodes {
		shipped, err := os.ReadFile(n.ConfigFile)
		g.Must(err)
		write(t, n.ConfigFile, strings.NewReplacer("/dev/disk/by-label/files", disk.Name(), "/etc/baton", n.Path("example")).Replace(string(shipped)))
		write(t, n.Path("example/ipmi-password"), "opensesame\n")
		n.Script("fence_ipmilan", labIPMI+slowSwitch+"\n"+g.PowerSwitch())
		n.Env = append(n.Env, "PATH="+n.Dir+":"+os.Getenv("PATH"))
	}
	if result := a.Run("check"); result.Code != 0 || result.Stderr != "" {
		t.Fatal(result)
	}

	mounted := func(n *harness.Node) bool {
		mounts, err := os.ReadFile(fmt.Sprintf("/proc/%d/mounts", n.PID()))
		g.Must(err)
		return strings.Contains(string(mounts), disk.Name()+" ")
	}
	server := fmt.Sprintf("rsync://%s/files/", g.Addresses[0])
	rsync := func(args ...string) harness.Result {
		return g.Exec(g.Operator, exec.Command("rsync", append([]string{"--contimeout=5", "--inplace", "--fsync"}, args...)...))
	}
	var written []string
	// serves has the writer add a file through n, and reads back all that it ever wrote.
	serves := func(n *harness.Node) {
		t.Helper()
		g.WaitActive(n)
		g.Wait("the server on "+n.Name, func() bool { return rsync(server).Code == 0 })
		name := fmt.Sprint("file-", len(written))
		file, back := filepath.Join(g.Dir, name), t.TempDir()
		write(t, file, strings.Repeat(name, 10000))
		written = append(written, name)
		for _, args := range [][]string{{file, server}, {server + "file-*", back}} {
			if result := rsync(args...); result.Code != 0 {
				t.Fatal(result)
			}
		}
		for _, name := range written {
			if got, err := os.ReadFile(filepath.Join(back, name)); string(got) != strings.Repeat(name, 10000) {
				t.Fatalf("on %s, %s has %d bytes (%v)", n, name, len(got), err)
			}
		}
		if got := firstMounts(g, disk); got != len(written) || !mounted(n) {
			t.Fatalf("of %d mounts, %d found the disk free; %s has it: %t", len(written), got, n, mounted(n))
		}
	}

	a.StartApart("")
	serves(a)
	b.StartApart("")
	waitWitnesses(g, a)

	g.MustRun("switchover", "--to", "b")
	serves(b)
	if mounted(a) {
		t.Fatal("a still has the disk")
	}
	waitWitnesses(g, b)

	// A host that hangs keeps the disk, so its successor must wait for the power to drop.
	b.Freeze()
	g.Wait("a to ask for the fence", func() bool { _, err := os.Stat(a.Path("example/asked")); return err == nil })
	g.Stays(time.Second, "b alone has the disk", func() bool { return mounted(b) && !mounted(a) })
	loseUnsynced(g, b.Inside("/srv/files"))
	letSwitch()
	serves(a)
	if !b.Host.IsOff() {
		t.Fatal("b was not powered off")
	}

	a.Stop()
	if out, err := exec.Command("e2fsck", "-fn", disk.Name()).CombinedOutput(); err != nil {
		t.Errorf("e2fsck: %v: %s", err, out)
	}
}
