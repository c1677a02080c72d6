package client

import (
	"os/exec"
	"strings"
	"testing"
)

func TestLinksNothingOfANode(t *testing.T) {
	deps, err := exec.Command("go", "list", "-deps", ".").CombinedOutput()
	if err != nil || !strings.Contains(string(deps), "baton/internal/store") {
		t.Fatalf("%v: %s", err, deps)
	}
	for _, heavy := range []string{"baton/internal/guard", "baton/internal/daemon", "netlink", "go.etcd.io/etcd/server"} {
		if strings.Contains(string(deps), heavy) {
			t.Errorf("the package links %s", heavy)
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	_, err := New(Config{Service: "db", Endpoints: []string{"127.0.0.1:1"}, Settings: map[string]string{"etcd.username": "app"}})
	if err == nil || !strings.Contains(err.Error(), "password_file") {
		t.Errorf("got %v", err)
	}
}
