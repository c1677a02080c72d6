package netns

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestMain(m *testing.M) { Main(m) }

func create(t *testing.T) *NS {
	t.Helper()
	ns, err := New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(ns.Close)
	return ns
}

func TestFunctionsAndCommandsRunInside(t *testing.T) {
	ns := create(t)
	outside, _ := os.Readlink(threadNamespace)
	var inside string
	if err := ns.Do(func() (err error) { inside, err = os.Readlink(threadNamespace); return err }); err != nil {
		t.Fatal(err)
	}
	var out bytes.Buffer
	cmd := exec.Command("readlink", "/proc/self/ns/net")
	cmd.Stdout = &out
	if err := errors.Join(ns.Start(cmd), cmd.Wait()); err != nil {
		t.Fatal(err)
	}
	if child := strings.TrimSpace(out.String()); inside == outside || child != inside {
		t.Fatalf("outside %s, Do %s, Start %s", outside, inside, child)
	}
	ns.Close()
	if err := ns.Do(func() error { return nil }); !errors.Is(err, ErrClosed) {
		t.Fatalf("Do after Close: %v", err)
	}
}

func TestVethPutsOneEndInEach(t *testing.T) {
	a, b := create(t), create(t)
	if _, _, err := Veth(a, "eth0", b, "eth1"); err != nil {
		t.Fatal(err)
	}
	if _, err := b.Netlink().LinkByName("eth1"); err != nil {
		t.Fatal(err)
	}
	if _, err := a.Netlink().LinkByName("eth1"); err == nil {
		t.Fatal("both ends are in one namespace")
	}
}
