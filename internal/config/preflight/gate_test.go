package preflight

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/guard/gate"
)

func TestFirewallWarnings(t *testing.T) {
	for _, test := range []struct{ file, content, want string }{
		{"etc/systemd/system/sysinit.target.wants/nftables.service", "", "nftables.service is enabled"},
		{"etc/nftables.conf", "#!/usr/sbin/nft -f\r\n\r\nflush ruleset\r\n", "nftables.conf has `flush ruleset`"},
		{"etc/nftables.conf", "\ufeffflush ruleset", "has `flush ruleset`"},
		{"etc/sysconfig/nftables.conf", "define a = 1; flush\truleset # caf\xe9", "has `flush ruleset`"},
		{"etc/nftables.conf", "table inet " + string(gate.NameOf("/baton", "db", "a")) + " {\n}\n", "saved copy of the gate baton_db_a_"},
		{"etc/nftables.conf", "# no; flush ruleset\nflush table inet baton_mine\ntable inet baton_mine {}\n", ""},
		{"etc/nftables.conf/folder", "flush ruleset", ""},
	} {
		root := t.TempDir()
		path := filepath.Join(root, test.file)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(test.content), 0o600); err != nil {
			t.Fatal(err)
		}
		got := strings.Join(firewallWarnings(root), "\n")
		if !strings.Contains(got, test.want) || (got == "") != (test.want == "") {
			t.Errorf("%s with %q: got %q, want %q", test.file, test.content, got, test.want)
		}
	}
}
