package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"baton/hooks"
)

const minimal = "service: db\nnode: a\netcd:\n  endpoints: [192.0.2.21]\n"

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "baton.yaml")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func mustLoad(t *testing.T, src Sources) Config {
	t.Helper()
	c, err := Load(src)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func full(t *testing.T) Config { return mustLoad(t, Sources{File: "testdata/full.yaml"}) }

func wantEqual[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s = %+v, want %+v", what, got, want)
	}
}

func wantSameSettings(t *testing.T, got, want Config) {
	t.Helper()
	if changed := append(NeedsRestart(got, want), Reloaded(got, want)...); changed != nil {
		t.Errorf("%v differ:\n%s\nwant:\n%s", changed, got.YAML(), want.YAML())
	}
}

func TestEveryKeyIsRead(t *testing.T) {
	c := full(t)
	for _, k := range keys {
		if c.Origins[k.name].Line == 0 && k.name != "health.check_health" && !strings.HasPrefix(k.name, "etcd.embedded.") && !strings.HasPrefix(k.name, postgresqlSection) {
			t.Errorf("testdata/full.yaml does not set %s", k.name)
		}
	}
	wantEqual(t, "endpoints", c.Etcd.Endpoints, []string{"https://192.0.2.21:2379", "https://[2001:db8::2]:2379", "https://etcd3:12379"})
	wantEqual(t, "prefix", c.Etcd.Prefix, "/ha/prod")
	wantEqual(t, "ca", c.Etcd.TLS.CA, filepath.Join(filepath.Dir(c.File), "ca.pem"))
	wantEqual(t, "addresses", c.VIP.Addresses, []netip.Prefix{netip.MustParsePrefix("192.0.2.100/24"), netip.MustParsePrefix("2001:db8::100/128")})
	wantEqual(t, "active", c.Health.Active, Check{TCP: "127.0.0.1:5432"})
	wantEqual(t, "promote", c.Hooks.BecomeActive, hooks.Command{Argv: []string{"pg_ctl", "promote"}, Timeout: 20 * time.Second})
	wantEqual(t, "demote", c.Hooks.BecomeStandbyFromActive, hooks.Command{Shell: "pg_ctl stop", Timeout: 4 * time.Second})
	wantEqual(t, "fence.wait", c.Fence.Wait, 0)
	wantEqual(t, "outage_grace", c.OutageGrace, Finite[time.Duration](0))
	wantEqual(t, "failover_timeout", c.FailoverTimeout, 500*time.Millisecond)

	// A command key that Commands missed would get no timeout and no preflight.
	var want, got []string
	for _, k := range keys {
		if partsOf[k.shape] != nil {
			want = append(want, k.name)
		}
	}
	for _, f := range c.commandFields() {
		got = append(got, f.Key)
	}
	wantEqual(t, "command keys", got, want)
}

func TestEveryKeyIsDocumented(t *testing.T) {
	doc, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, k := range keys {
		_, rest, found := strings.Cut(string(doc), "\n| `"+k.name+"` |")
		line, _, _ := strings.Cut(rest, "\n")
		if !found || strings.Contains(line, "| restart |") != (k.applies == onRestart) {
			t.Errorf("the row for %s is missing, or wrong about reloading", k.name)
		}
	}
}

func TestDerivedDefaults(t *testing.T) {
	c := Default()
	c.Service, c.Etcd.Endpoints, c.FailoverTimeout = "db", []string{"etcd1"}, 8*time.Second
	c.Health.Active.Command.Shell, c.Hooks.BecomeStandbyFromActive.Shell = "true", "true"
	c.Finish()
	if err := c.Validate(); err != nil {
		t.Fatal(err)
	}
	host, _ := os.Hostname()
	wantEqual(t, "node", c.Node, host)
	wantEqual(t, "lease_ttl", c.LeaseTTL, 8*time.Second)
	wantEqual(t, "fence.wait", c.Fence.Wait, 10*time.Second)
	wantEqual(t, "standby", c.Health.Standby.Command, hooks.Command{Shell: "true", Timeout: 5 * time.Second})
	wantEqual(t, "endpoints", c.Etcd.Endpoints, []string{"http://etcd1:2379"})
	again := c
	again.Finish()
	wantEqual(t, "a second Finish", again, c)
	wantSameSettings(t, mustLoad(t, Sources{Environ: c.HookEnviron(nil)}), c)

	c = mustLoad(t, Sources{File: write(t, minimal)})
	wantEqual(t, "lease_ttl", c.LeaseTTL, 5*time.Second)
	wantEqual(t, "fence.wait", c.Fence.Wait, 0)
	wantEqual(t, "any bound", c.OutageGrace.Finite || c.FailbackAfter.Finite || c.MaxRelocate.Finite, false)
	wantEqual(t, "warnings", c.Warnings(), nil)
}

func TestRoundTrips(t *testing.T) {
	c := full(t)
	data, err := json.Marshal(c)
	var back Config
	if err := errors.Join(err, json.Unmarshal(data, &back)); err != nil {
		t.Fatal(err)
	}
	wantEqual(t, "JSON", back, c)
	wantSameSettings(t, mustLoad(t, Sources{File: write(t, c.YAML())}), c)
	c.File, c.Origins = "", nil
	wantSameSettings(t, mustLoad(t, Sources{Environ: c.HookEnviron(nil)}), c)
}

func TestUntidyFilesReadAsTheCleanOne(t *testing.T) {
	clean := minimal + "vip:\n  addresses: [192.0.2.100]\n  before_hook: true\npriority: 10\nlease_ttl: 7s\n"
	encode := func(e unicode.Endianness, bom unicode.BOMPolicy) string {
		s, _ := unicode.UTF16(e, bom).NewEncoder().String(clean)
		return s
	}
	files := []string{
		"\ufeff" + clean, "---\n" + clean + "---\n",
		encode(unicode.LittleEndian, unicode.UseBOM), encode(unicode.BigEndian, unicode.UseBOM), encode(unicode.LittleEndian, unicode.IgnoreBOM),
	}
	for _, change := range [][2]string{
		{"\n", "\r\n"}, {"true", "yes"}, {"true", "On"}, {": 10", `: "10"`}, {": 10", ": 010"}, {"7s", "7"}, {"7s", "'7000 ms'"},
		{"[192.0.2.100]", "192.0.2.100"}, {"[192.0.2.21]", "HTTP://192.0.2.21:2379/"}, {"etcd:\n  ", "etcd."},
	} {
		files = append(files, strings.ReplaceAll(clean, change[0], change[1]))
	}
	want := mustLoad(t, Sources{File: write(t, clean)})
	for _, file := range files {
		wantSameSettings(t, mustLoad(t, Sources{File: write(t, file)}), want)
	}
}

func TestFlagsBeatEnvironmentBeatsFile(t *testing.T) {
	c := mustLoad(t, Sources{
		Environ: []string{
			"BATON_CONFIG=" + write(t, minimal+"priority: 1\nmax_restart: 4\nhooks: {restart: x}\n"),
			"BATON_NODE=env", "BATON_PRIORITY=2", "BATON_SERVICE=", "BATON_MAX_RESTART=~",
			"BATON_ETCD_ENDPOINTS=[::1]:1, b", "BATON_HEALTH_ACTIVE_TCP=localhost:1", "BATON_HOOKS_RESTART_TIMEOUT=3",
			`BATON_HOOKS_BECOME_ACTIVE=["a", "b c"]`, `BATON_HOOKS_SELF_FENCE=[ "$A" = b ] || { c; }`,
		},
		Flags: []Flag{{Key: "node", Value: "flag"}},
	})
	wantEqual(t, "names", c.Service+" "+c.Node, "db flag")
	wantEqual(t, "numbers", []int{c.Priority, c.MaxRestart}, []int{2, 1})
	wantEqual(t, "endpoints", c.Etcd.Endpoints, []string{"http://[::1]:1", "http://b:2379"})
	wantEqual(t, "tcp", c.Health.Standby.TCP, "localhost:1")
	wantEqual(t, "restart", c.Hooks.Restart, hooks.Command{Shell: "x", Timeout: 3 * time.Second})
	wantEqual(t, "argv", c.Hooks.BecomeActive.Argv, []string{"a", "b c"})
	wantEqual(t, "shell", c.Hooks.SelfFence.Shell, `[ "$A" = b ] || { c; }`)
}

func TestUnknownVariablesOnlyWarn(t *testing.T) {
	env := hooks.Environ([]string{
		"BATON_ETCD_ENDPOINTS=a", "BATON_PRIORTY=1", "BATON_SERVICE_HOST=x", "BATON_PORT=x", "BATON_PORT_80_TCP=x",
	}, hooks.Context{Hook: "h", Service: "db", Node: "a", Role: "r", Term: 1, Reason: "r", Active: "a", Previous: "b", FenceTarget: "b"})
	warnings := mustLoad(t, Sources{File: NoFile, Environ: append(env, "BATON_INTERNAL_X=1")}).Warnings()
	if len(warnings) != 1 || !strings.Contains(warnings[0], "did you mean BATON_PRIORITY?") {
		t.Errorf("warnings = %q", warnings)
	}
}

func TestHookReachesItsOwnService(t *testing.T) {
	file := write(t, minimal+"priority: 3\nhttp: {listen: ':80'}\n")
	for _, name := range []string{"baton.yaml", NoFile} {
		t.Chdir(filepath.Dir(file))
		inherited := []string{"BATON_CONFIG=" + name, "BATON_SERVICE=env", "BATON_ETCD_TLS_CA=ca.pem", "BATON_HEALTH_ACTIVE_TCP=a:1"}
		c := mustLoad(t, Sources{Environ: inherited, Flags: []Flag{
			{Key: "etcd.endpoints", Value: "::1,b"}, {Key: "health.active", Value: `echo "é"`}, {Key: "http.listen", Value: "off"}, {Key: "node", Value: "n"},
		}})
		t.Chdir("/")
		env := hooks.Environ(c.HookEnviron(inherited), hooks.Context{Hook: "restart", Service: c.Service, Node: c.Node})
		wantEqual(t, "inherited BATON_CONFIG kept", slices.Contains(env, "BATON_CONFIG=baton.yaml"), false)
		wantSameSettings(t, mustLoad(t, Sources{Environ: env}), c)
		wantEqual(t, "another file's service", mustLoad(t, Sources{File: write(t, minimal), Environ: env}).Service, "db")
	}
}

func TestReloadKeepsRestartKeys(t *testing.T) {
	old := mustLoad(t, Sources{File: write(t, minimal)})
	next := mustLoad(t, Sources{File: write(t, strings.ReplaceAll(minimal, ".21", ".22")+"priority: 5\nlog: {format: json}\n")})
	wantEqual(t, "NeedsRestart", NeedsRestart(old, next), []string{"etcd.endpoints", "log.format"})
	kept := KeepRestartKeys(old, next)
	wantEqual(t, "NeedsRestart", NeedsRestart(old, kept), nil)
	wantEqual(t, "Reloaded", Reloaded(old, kept), []string{"priority"})
	wantSameSettings(t, mustLoad(t, Sources{Environ: kept.HookEnviron(nil)}), kept)
}

func TestTimingIsNotProof(t *testing.T) {
	both := minimal + "hooks:\n  become_active: a\n  become_standby_from_active: b\n"
	for extra, want := range map[string]bool{"": true, "  trigger_fence: c\n": false, "fence.watchdog.device: watchdog\n": false, "fence.ports: 80\n": false} {
		warnings := mustLoad(t, Sources{File: write(t, both+extra)}).Warnings()
		wantEqual(t, "warned with "+extra, strings.Contains(fmt.Sprint(warnings), "timing, not proof"), want)
	}
}

func TestCommandThatEndsInTheBackgroundWarns(t *testing.T) {
	for key, want := range map[string]int{"health.active": 1, "hooks.become_standby_from_active": 1, "hooks.become_active": 0} {
		found := mustLoad(t, Sources{File: write(t, minimal+key+": work &\n")}).CommandWarnings()
		wantEqual(t, "warnings for "+key, len(found), want)
	}
}

func TestPastedCommandWarns(t *testing.T) {
	warnings := mustLoad(t, Sources{File: write(t, minimal+"health.active: test\u00a0-f x\n")}).Warnings()
	if len(warnings) != 1 || !strings.Contains(warnings[0], ":5: health.active: has a no-break space") {
		t.Errorf("warnings = %q", warnings)
	}
}

// FuzzLoad holds that nothing panics, and that what loads also loads from its
// own printed form, unchanged.
func FuzzLoad(f *testing.F) {
	sample, err := os.ReadFile("testdata/full.yaml")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(sample, "")
	f.Add([]byte(minimal+"hooks: {restart: &a [x], self_fence: *a}"), `{run: ["a"], timeout: 1}`)
	load := func(data []byte, flags ...Flag) (Config, error) {
		l := newLoader()
		if !l.readDocument("/fuzz/baton.yaml", data) {
			return Config{}, l.problems
		}
		l.readFlags(flags)
		return l.finish()
	}
	f.Fuzz(func(t *testing.T, data []byte, value string) {
		_, _ = load([]byte(minimal), Flag{Key: "health.active", Value: value}, Flag{Key: "vip.addresses", Value: value})
		c, err := load(data)
		if err != nil {
			if err.Error() == "" {
				t.Fatal("refused without a cause")
			}
			return
		}
		if strings.Contains(c.YAML(), "***") {
			return // masked
		}
		again, err := load([]byte(c.YAML()))
		if err != nil {
			t.Fatalf("%v\n%s", err, c.YAML())
		}
		wantSameSettings(t, again, c)
	})
}

func TestALeaseThatAnElectionCanOutlastIsWarnedOf(t *testing.T) {
	for settings, want := range map[string]bool{"": false, "failover_timeout: 100ms\n": false, "lease_ttl: 4s\n": false, "lease_ttl: 3s\n": true} {
		warnings := mustLoad(t, Sources{File: write(t, minimal+settings)}).Warnings()
		wantEqual(t, "warned with "+settings, strings.Contains(fmt.Sprint(warnings), "election in etcd"), want)
	}
}
