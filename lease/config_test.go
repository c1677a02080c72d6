package lease

import (
	"path/filepath"
	"strings"
	"testing"
)

func TestBadSettingsNameTheCause(t *testing.T) {
	file := func(content string) string { return swap(t, filepath.Join(t.TempDir(), "f"), []byte(content)) }
	local := []string{"127.0.0.1:1"}
	for want, cfg := range map[string]Config{
		"no etcd endpoint":      {},
		"at most 16":            {Endpoints: make([]string, 17)},
		"must look like":        {Endpoints: []string{"ftp://localhost"}},
		`"::1" must look`:       {Endpoints: []string{"::1"}},
		"port from 1":           {Endpoints: []string{"localhost:70000"}},
		"contains '@'":          {Endpoints: []string{"http://u:secret@localhost"}},
		"plain http":            {Endpoints: []string{"http://localhost"}, CA: "ca.pem"},
		"etcd.tls.key, or":      {Endpoints: local, Cert: "cert.pem"},
		"no PEM certificate":    {Endpoints: local, CA: file("text")},
		"not a certificate":     {Endpoints: local, Cert: file("text"), Key: file("secret")},
		"not a regular file":    {Endpoints: local, CA: t.TempDir()},
		"password_file, or":     {Endpoints: local, Username: "u"},
		"is empty":              {Endpoints: local, Username: "u", PasswordFile: file("\n")},
		"larger than the limit": {Endpoints: local, Username: "u", PasswordFile: file(strings.Repeat("secret", 1000))},
	} {
		if _, err := cfg.targets(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestEndpointDefaults(t *testing.T) {
	for name, want := range map[string]target{
		"localhost":            {host: "localhost", address: "localhost:2379"},
		"[::1]:4001":           {host: "::1", address: "[::1]:4001"},
		"https://localhost:1/": {host: "localhost", address: "localhost:1", secure: true},
	} {
		want.name = name
		if got, err := parseTarget(name, false); err != nil || got != want {
			t.Errorf("got %+v, %v, want %+v", got, err, want)
		}
	}
}
