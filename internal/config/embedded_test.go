package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func loadEtcdSection(t *testing.T, section string, environ ...string) (Config, error) {
	file := filepath.Join(t.TempDir(), "baton.yaml")
	if err := os.WriteFile(file, []byte("service: db\nnode: a\nvip: {addresses: 192.0.2.100}\netcd: {"+section+"}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(Sources{File: file, Environ: environ})
}

func TestEmbeddedMembersGiveTheEndpoints(t *testing.T) {
	const tls = "tls: {ca: ca, cert: cert, key: key}"
	c, err := loadEtcdSection(t, tls+`, embedded: {data_dir: data, members: {c: host-c, a: 192.0.2.1, b: "[2001:db8::2]:4000"}}`)
	if err != nil {
		t.Fatal(err)
	}
	wantEqual(t, "endpoints", c.Etcd.Endpoints, []string{"https://192.0.2.1:2379", "https://[2001:db8::2]:4000", "https://host-c:2379"})
	wantEqual(t, "peer", c.Etcd.PeerURL(c.Etcd.Embedded.Members[1]), "https://[2001:db8::2]:4001")
	wantEqual(t, "data_dir", c.Etcd.Embedded.DataDir, filepath.Join(c.Dir, "data"))

	fromEnv, err := loadEtcdSection(t, tls, "BATON_ETCD_EMBEDDED_MEMBERS=a=192.0.2.1, b=[2001:db8::2]:4000,c=host-c")
	if err != nil {
		t.Fatal(err)
	}
	wantEqual(t, "members", fromEnv.Etcd.Embedded.Members, c.Etcd.Embedded.Members)
	inHook, err := Load(Sources{Environ: fromEnv.HookEnviron(nil)})
	if err != nil {
		t.Fatal(err)
	}
	wantSameSettings(t, inHook, fromEnv)

	if err := os.WriteFile(c.File, []byte(c.YAML()), 0o600); err != nil {
		t.Fatal(err)
	}
	printed, err := Load(Sources{File: c.File})
	if err != nil {
		t.Fatal(err)
	}
	wantSameSettings(t, printed, c)
}

func TestBadEmbeddedSettingsAreRefused(t *testing.T) {
	for section, want := range map[string]string{
		"embedded: {members: {a: 192.0.2.1}}":                           "baton certs",
		"embedded: {members: {a: 192.0.2.1}}, tls: {ca: ca}":            "needs all of",
		"embedded: {members: {a: 127.0.0.1}}, endpoints: other":         "cannot be combined",
		"embedded: {members: {a: 127.0.0.1, b: 127.0.0.2}}":             "add a third",
		"embedded: {members: 'a=h1 a=h2 b=h3'}":                         "listed twice",
		"embedded: {members: 'a=h:2379 b=h:2380 c=h:2390'}":             "share a port",
		"embedded: {members: 'a=127.0.0.1 b=h2 c=h3'}":                  "on loopback",
		"embedded: {members: 'a=a b=b c=c d=d e=e f=f g=g h=h'}":        "limit of 7",
		"embedded: {members: {a: 192.0.2.100}}":                         "floating address",
		"embedded: {members: {a: 0.0.0.0}}":                             "own address",
		"embedded: {members: {a: 'h:65535'}}":                           "no next port",
		"embedded: {members: {a: 'http://h'}}":                          "has a scheme",
		"embedded: {members: [h1, h2, h3]}":                             "expected node names",
		"embedded: {members: {a: h}, insecure: true}, tls: {ca: a.pem}": "contradicts",
	} {
		if _, err := loadEtcdSection(t, section); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", section, err, want)
		}
	}
}
