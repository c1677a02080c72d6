package config

import (
	"net/netip"
	"path/filepath"
	"strings"
	"testing"

	"baton/hooks"
)

const database = minimal + "postgresql:\n  data_dir: /srv/pg/data/\n  password_file: password\n"

func TestThePostgreSQLBlockImpliesTheRest(t *testing.T) {
	c := mustLoad(t, Sources{File: write(t, database+"stack: [{systemd: pgbouncer}]\nfence.ports: 6432\n")})
	server := PostgreSQLServer{DataDir: "/srv/pg/data", SocketDir: "/var/run/postgresql", Port: 5432, User: "postgres"}
	wantEqual(t, "takeover", c.Takeover, TakeoverInSync)
	wantEqual(t, "ports", c.Fence.Ports, []Port{{Number: 6432}, {Number: 5432}})
	wantEqual(t, "steps", []StepKind{c.Stack[0].Kind, c.Stack[1].Kind, c.Stack[2].Kind}, []StepKind{StepPostgreSQL, StepSystemd, StepAddress})
	wantEqual(t, "the step's server", c.Stack[0].PostgreSQL, server)
	wantEqual(t, "warnings", c.Warnings(), nil)
	again := c
	again.Finish()
	wantEqual(t, "the settings, finished twice", again, c)
}

func TestEveryPostgreSQLKeyIsReadAndPrinted(t *testing.T) {
	c := mustLoad(t, Sources{File: write(t, database+"  clients: [192.0.2.0/24, '2001:db8::1']\n  bin_dir: /opt/pg/bin\n  port: 5433\n"+
		"  socket_dir: /tmp\n  user: pg\n  synchronous: no\n  min_synchronous: 1\n  clone: ./restore.sh\n")})
	wantEqual(t, "the block", c.PostgreSQL, PostgreSQL{
		PostgreSQLServer: PostgreSQLServer{DataDir: "/srv/pg/data", BinDir: "/opt/pg/bin", SocketDir: "/tmp", Port: 5433, User: "pg"},
		PasswordFile:     filepath.Join(c.Dir, "password"), Async: true, MinSynchronous: 1, Clone: hooks.Command{Shell: "./restore.sh", Timeout: MaxDuration},
		Clients: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("2001:db8::1/128")},
	})
	wantSameSettings(t, mustLoad(t, Sources{File: write(t, c.YAML())}), c)
	if plain := mustLoad(t, Sources{File: write(t, minimal)}).YAML(); strings.Contains(plain, "postgresql") {
		t.Errorf("settings with no database name one:\n%s", plain)
	}
}

func TestAReloadNeitherMovesNorDropsTheDatabase(t *testing.T) {
	old := mustLoad(t, Sources{File: write(t, database)})
	moved := KeepRestartKeys(old, mustLoad(t, Sources{File: write(t, strings.Replace(database, "/srv", "/mnt", 1)+"  port: 5433\n")}))
	wantEqual(t, "the stack", moved.Stack, old.Stack)
	wantEqual(t, "the ports", moved.Fence.Ports, old.Fence.Ports)
	plain := mustLoad(t, Sources{File: write(t, minimal)})
	if KeepRestartKeys(old, plain).Validate() == nil || KeepRestartKeys(plain, old).Validate() == nil {
		t.Error("a reload may turn the driver on or off")
	}
}

func TestBadPostgreSQLSettings(t *testing.T) {
	for text, want := range map[string]string{
		minimal + "postgresql.port: 5433":                   "postgresql.data_dir: required",
		minimal + "postgresql.data_dir: /srv/pg/data":       "postgresql.password_file: required",
		strings.Replace(database, "/srv/pg/data", "/pg", 1): "a folder within one that postgres owns",
		database + "  port: 65536":                          "from 1 to 65535",
		database + "  socket_dir: /tmp,/run":                "must be one folder",
		database + "  min_synchronous: -1":                  "from 0 to",
		database + "  clients: [everyone]":                  "is not an IP address",
		database + "takeover: any":                          "must be in_sync",
		database + "health.position: echo 1":                "knows its own position",
	} {
		wantProblems(t, Sources{File: write(t, text+"\n")}, want)
	}
}
