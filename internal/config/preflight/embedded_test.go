package preflight

import (
	"net/netip"
	"testing"

	"baton/internal/config"
)

func TestANodeThatSeemsMeantToRunAMember(t *testing.T) {
	own := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("127.0.0.1")}
	for _, c := range []struct {
		node, db1At               string
		defaulted, doubt, certain bool
	}{
		{"db1.example.com", "192.0.2.1", true, true, true},
		{"DB1", "192.0.2.1", false, true, true},
		{"ip-192-0-2-1", "192.0.2.1", true, true, true},
		{"db1.example.com", "db1.internal", true, true, true},
		{"db1.example.org", "192.0.2.2", true, true, false},
		{"second", "192.0.2.1", false, true, false},
		{"second", "127.0.0.1", true, false, false},
		{"app", "192.0.2.2", true, false, false},
	} {
		cfg := config.Config{Node: c.node, NodeDefaulted: c.defaulted}
		cfg.Etcd.Embedded.Members = []config.EtcdMember{{Node: "db1", Address: c.db1At + ":2379"}}
		if certain, doubt := unlisted(cfg, own); certain != c.certain || (doubt != nil) != c.doubt {
			t.Errorf("%+v: got %v, %v", c, certain, doubt)
		}
	}
}
