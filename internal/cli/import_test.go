package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/config"
)

func TestImportKeepalived(t *testing.T) {
	const sample = "setup/keepalived/testdata/gateway.conf"
	out := filepath.Join(t.TempDir(), "out")
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{sample}, exitUsage, "--out DIR"},
		{[]string{"absent.conf", "--out", out}, exitUsage, "absent.conf: cannot read the file"},
		{[]string{sample, "--out", out, "--endpoints", ""}, exitUsage, "--endpoints is empty"},
		{[]string{sample, "--out", out, "--endpoints", "ftp://a"}, exitUsage, "must start with http"},
		{[]string{sample, "--out", out, "--endpoints", "192.0.2.53"}, exitUsage, "is a floating address"},
		{[]string{sample, "--out", out, "--endpoints", "192.0.2.11,[2001:db8::12]:2379", "--host", "one"}, exitDone, "gateway.conf:83: virtual_server"},
		{[]string{sample, "--out", out}, exitFailed, "never overwrites"},
	} {
		status, output := invoke(t, append([]string{"import", "keepalived"}, c.args...)...)
		if status != c.status || !strings.Contains(output, c.want) {
			t.Errorf("%q: got %d, %s", c.args, status, output)
		}
		if _, err := os.Stat(out); status == exitUsage && err == nil {
			t.Fatalf("%q was refused, and yet made the folder", c.args)
		}
	}
	cfg, err := config.Load(config.Sources{File: filepath.Join(out, "gateways.yaml")})
	if err != nil || cfg.Priority != 150 || len(cfg.Etcd.Endpoints) != 2 {
		t.Errorf("got priority %d and the endpoints %q: %v", cfg.Priority, cfg.Etcd.Endpoints, err)
	}
}
