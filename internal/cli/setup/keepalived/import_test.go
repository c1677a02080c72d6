package keepalived

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

const secret = "hunter22"

var hostOne = Host{ID: "one", HasUser: func(name string) bool { return name == "root" || name == "nobody" }}

func writeConf(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "k.conf")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// webWith is an instance whose given lines start at line 2. top goes before it, on line 1.
func webWith(lines, top string) string {
	return top + "vrrp_instance web { interface eth0\n" + lines + "\nvirtual_ipaddress { 192.0.2.100 } }\n"
}

func translate(t *testing.T, text string) Import {
	t.Helper()
	im, err := Translate(writeConf(t, text), hostOne)
	if err != nil {
		t.Fatalf("%s\n%v", text, err)
	}
	return im
}

func load(t *testing.T, s Service) config.Config {
	t.Helper()
	cfg, err := config.Parse("s.yaml", s.YAML("node: a\n"+endpointsYAML(nil)))
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// hasNote takes the start of a note, as "LINE: TEXT".
func hasNote(notes Notes, want string) bool {
	return slices.ContainsFunc(notes, func(n Note) bool { return strings.HasPrefix(fmt.Sprintf("%d: %s", n.Line, n.Text), want) })
}

func TestAWholeFile(t *testing.T) {
	im, err := Translate("testdata/gateway.conf", hostOne)
	if err != nil {
		t.Fatal(err)
	}
	got := im.report("out", true)
	for _, s := range im.Services {
		got += "\n" + string(s.YAML(endpointsYAML([]string{"192.0.2.11"})))
	}
	if want, err := os.ReadFile("testdata/gateway.want"); err != nil || got != string(want) {
		t.Errorf("%v; got:\n%s", err, got)
	}
}

func TestMeanings(t *testing.T) {
	const script = "vrrp_script s { script /bin/check "
	for _, c := range []struct {
		lines, top string
		has, lacks string // in the file, separated by |
		note       string
	}{
		{has: "priority: 100|failover_timeout: 3s|failback_after: 0s|interface: eth0", lacks: "health|hooks"},
		{lines: "state MASTER", has: "priority: 255"},
		{lines: "priority 90;\npriority 80", has: "priority: 80"},
		{lines: "state master\nnopreempt", has: "priority: 100", lacks: "failback_after", note: "2: state"},
		{lines: "state MASTER\npriority 9\nnopreempt", has: "failback_after: 0s", note: "4: nopreempt"},
		{lines: "state MASTER\npreempt_delay 9", has: "failback_after: 0s", note: "3: preempt_delay"},
		{lines: "preempt_delay 4.5", has: "failback_after: 4.5s"},
		{lines: "advert_int 2\ndown_timer_adverts 5", has: "failover_timeout: 10s"},
		{lines: "advert_int 0.01", has: "failover_timeout: 100ms", note: "1: advert_int"},
		{lines: "state BACKUP priority 7 nopreempt", has: "priority: 7", lacks: "failback_after", note: "2: each keyword"},
		{lines: "priority 7 8", has: "priority: 7", note: "2: priority: the last 1"},
		{lines: "priorty 7", has: "priority: 100", note: "2: priorty: the keyword is unknown here; did you mean priority?"},
		{lines: "vrrp_script s {\n}", note: "2: vrrp_script, to line 3: it does not belong"},
		{lines: "no_accept", note: "2: no_accept"},
		{lines: "use_vmac\nvirtual_ipaddress { 192.0.2.5 dev vrrp.51 }", lacks: "vrrp.51", note: "2: use_vmac"},

		{lines: "virtual_ipaddress { 192.0.2.5/24 brd 192.0.2.255 dev eth1 scope global label eth1:a }",
			has: `{address: 192.0.2.5/24, interface: eth1, label: "eth1:a"}|{address: 192.0.2.100, interface: eth0}`, note: "2: brd"},
		{lines: "virtual_ipaddress_excluded { fe80::1/64 label eth0:a }", has: `"fe80::1/64"`, lacks: "label", note: "2: label"},
		{lines: "virtual_ipaddress { 192.0.2.5 scope host }", note: "2: scope"},
		{lines: "virtual_ipaddress { 192.0.2.5 192.0.2.6 }", has: "- 192.0.2.5|- 192.0.2.6", note: "2: each address"},
		{lines: "virtual_ipaddress { 192.0.2.5/255.255.255.0 }", has: "- 192.0.2.5\n", note: "2: the mask"},
		{lines: "virtual_ipaddress { 192.0.2.100/24 }", note: "3: 192.0.2.100: a service has each address once"},
		{lines: "interface eth1\nvirtual_ipaddress { 192.0.2.100 dev eth2 }", has: "LOWER_UP', sh, eth1]"},
		{lines: "interface eth1\ndont_track_primary\nvirtual_ipaddress { 192.0.2.100 dev eth2 }", lacks: "health"},
		{lines: "track_interface { eth0 }", lacks: "health", note: "2: track_interface"},
		{lines: "track_interface { eth1 weight -5 }", has: "sh, eth1]|when_all_unfit: keep", note: "2: weight -5"},

		{lines: "track_script { s }", top: script + "}", has: "{run: [/bin/check], timeout: 1s, user: root}|interval: 1s|deadman: 2s", lacks: "keep|rise"},
		{lines: "track_script { s }", top: script + "interval 2 fall 3 rise 4 timeout 1 user nobody }", has: "timeout: 1s, user: nobody|interval: 2s|deadman: 7s|rise: 4"},
		{lines: "track_script { s }", top: script + "timeout 9 }", note: "1: timeout"},
		{lines: "track_script { s }", top: script + "} global_defs { script_user nobody wheel }", has: "user: nobody", note: "1: script_user: the script gets"},
		{lines: "track_script { s }", top: script + "weight 2 }", has: "when_all_unfit: keep", note: "1: weight 2"},
		{lines: "track_script { s weight 0 }", top: script + "weight 2 }", has: "/bin/check", lacks: "keep"},
		{lines: "track_script { s noreverse }", top: script + "weight 0 reverse }", has: "run: [/bin/check]"},
		{lines: "track_script { s }\ntrack_interface { eth1 }", top: script + "weight 2 }", lacks: "keep", note: "1: the service also has a check with no weight"},
		{lines: "track_script { s }\npriority 255", top: script + "weight 2 }", lacks: "health", note: "2: track_script: no weight"},
		{lines: "track_script { s }", top: script + "weight 2 } vrrp_sync_group g { group { web } }", has: "service: g|/bin/check", lacks: "keep", note: "1: weight 2: in a sync group"},
		{lines: "track_script { s }\ntrack_interface { eth1 }", top: script + "interval 4 }", has: "interval: 4s|deadman: 8s", note: "3: a command asks about this every 4s"},
		{lines: "track_script { s\nt }", top: script + "fall 9 } vrrp_script t { script /bin/t interval 3 }", has: "interval: 1s|deadman: 9.5s", note: "1: a service's checks share"},
		{lines: "track_script { s }\nnotify_master /bin/up", top: script + "weight 2 }", note: "1: if a notify script starts what this checks"},
		{lines: "track_script { absent }", lacks: "health", note: "2: track_script: nothing of this name"},
		{top: script + "}", lacks: "health", note: "1: vrrp_script: no instance tracks it"},
		{lines: "track_script { s }", top: script + "-v }", has: "[/bin/check]", note: "1: script: the words outside"},
		{lines: "track_script { s }", top: `vrrp_script s { script "curl x || exit 1" }`, has: `[curl, x, "|", exit, "1"]`, note: "1: script: its |"},
		{lines: "track_script { s }", top: `vrrp_script s { script "</dev/tcp/127.0.0.1/80" }`, has: `{tcp: "127.0.0.1:80"}`},
		{lines: "track_script { s }", top: `vrrp_script s { script "</dev/tcp/192.0.2.100/80" }`, lacks: "health", note: "1: script: it connects"},
		{lines: "track_script { s }", top: `vrrp_script s { script "[[ -f /up ]]" }`, has: `[bash, "-c", "[[ -f /up ]]"]`, note: "1: script: it names no program"},

		{lines: "track_process { p }", top: "vrrp_track_process p { process nginx }", has: "{process: nginx}|keep", lacks: "deadman", note: "1: weight 1"},
		{lines: "track_process { p }", top: "vrrp_track_process p { process nginx weight 0 }", has: "{process: nginx}", lacks: "keep"},
		{lines: "track_process { p }", top: "vrrp_track_process p { process nginx delay 5 }", has: `"-x", "--", nginx]|deadman: 6s`},
		{lines: "track_file { f }", top: "track_file f { file /run/f }", lacks: "health", note: "2: track_file: the file's number"},
		{lines: "track_file { f weight -254 }", top: "vrrp_track_file f { file /run/f }", has: "sh, /run/f]", lacks: "keep"},

		{lines: "notify_master /bin/up master", lacks: "hooks", note: "2: notify_master: the word after the script"},
		{lines: "notify /bin/first\nnotify /bin/second", has: "/bin/first", lacks: "second|become", note: "3: notify: there is one already"},
		{lines: "notify_stop ./stop", note: "2: notify_stop: its path is relative"},
	} {
		text := webWith(c.lines, c.top)
		im := translate(t, text)
		got := string(im.Services[0].YAML(""))
		_, got, _ = strings.Cut(got, "\n") // the first line has the test's name
		for want := range strings.SplitSeq(c.has, "|") {
			if !strings.Contains(got, want) {
				t.Errorf("%s\nlacks %q:\n%s", text, want, got)
			}
		}
		for unwanted := range strings.SplitSeq(c.lacks, "|") {
			if unwanted != "" && strings.Contains(got, unwanted) {
				t.Errorf("%s\nhas %q:\n%s", text, unwanted, got)
			}
		}
		if c.note != "" && !hasNote(im.Notes, c.note) {
			t.Errorf("%s\nlacks the note %q:%s", text, c.note, im.Notes)
		}
	}
}

func TestAGroupTakesItsMostReluctantMember(t *testing.T) {
	im := translate(t, `vrrp_sync_group g { group { a b
		absent } }
		vrrp_instance a { priority 150
		}
		vrrp_instance b { nopreempt
		advert_int 2 }`)
	if cfg := load(t, im.Services[0]); len(im.Services) != 1 || cfg.Priority != 100 || cfg.FailbackAfter.Finite || cfg.FailoverTimeout.Seconds() != 6 {
		t.Errorf("got %+v", im.Services)
	}
	for _, want := range []string{"1: there is no address", "2: group", "3: priority", "3: advert_int", "3: preemption"} {
		if !hasNote(im.Notes, want) {
			t.Errorf("no note %q:%s", want, im.Notes)
		}
	}
}

func TestNamesAreSafeAndDistinct(t *testing.T) {
	im := translate(t, `vrrp_instance ../../a {} vrrp_instance A {} vrrp_instance A {} vrrp_instance "é" {} vrrp_instance null {} vrrp_instance 010 {}`)
	var names []string
	for _, s := range im.Services {
		names = append(names, load(t, s).Service)
	}
	if want := []string{"a", "A-2", "vrrp", "null", "010"}; !slices.Equal(names, want) {
		t.Errorf("got %q, want %q", names, want)
	}
}

func TestBadValuesAreRefused(t *testing.T) {
	many := "virtual_ipaddress {\n~SEQ(N, 70) 198.51.100.${N}\n}"
	for text, want := range map[string]string{
		webWith("priority 300", ""):                                      ":2: priority needs a whole number from 1 to 255",
		webWith("priority "+secret, ""):                                  ":2: priority needs",
		webWith("priority ${PRIORITY}", ""):                              ":2: priority needs a whole number from 1 to 255, and has a placeholder",
		webWith("interface $NIC", ""):                                    "If this is a template",
		webWith("state %STATE%", ""):                                     "If this is a template",
		webWith("virtual_ipaddress { THE_VIP }", ""):                     "If this is a template",
		webWith("notify ${HOME}/changed", ""):                            "If this is a template",
		webWith("advert_int NaN", ""):                                    ":2: advert_int needs a number of seconds",
		webWith("virtual_ipaddress { 192.0.2.300 }", ""):                 ":2: this line needs an IP address",
		webWith("virtual_ipaddress 192.0.2.3", ""):                       ":2: virtual_ipaddress needs its list",
		webWith("virtual_ipaddress { 127.0.0.2 }", ""):                   ":1: baton would refuse what this comes to: vip.addresses",
		webWith(many, ""):                                                "limit of 64",
		webWith(`notify "/bin/a '`+secret+`"`, ""):                       ":2: notify: inside the command, a quote is never closed",
		webWith(`notify "/bin/a \0"`, ""):                                ":2: notify: the command is not UTF-8 text",
		webWith("", "vrrp_instance {\n}"):                                ":1: vrrp_instance needs a name",
		"~SEQ(N, 1001) vrrp_instance i${N} {}":                           ":1: the file has more instances than the limit",
		"virtual_server 192.0.2.1 80 {\n}":                               "k.conf: it has no vrrp_instance",
		strings.Replace(webWith("", webWith("", "")), "web", "other", 1): ":4: 192.0.2.100 is also an address of other",
	} {
		im, err := Translate(writeConf(t, text), hostOne)
		if !errors.As(err, new(conf.Error)) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), secret) || im.Services != nil {
			t.Errorf("%s\ngot %v; want %q", text, err, want)
		}
	}
}

func TestSecretsAreNeverShown(t *testing.T) {
	for _, lines := range []string{
		"authentication { auth_type PASS auth_pass hunter22 }",
		"authentication {\nauth_pass\nhunter22\n}",
		"authentication {\nauth_pass a} hunter22\n}",
		"authentication {\nauth_pass \"hunter22\n}",
		"auth_pass hunter22", "auth_pass=hunter22", "auth_pass\nhunter22", "auth_pas hunter22", "auth_pass a hunter22 b",
		"$P=hunter22\nauth_pass $P", "@two auth_pass hunter22",
		"} SSL { password hunter22", "notify /bin/a hunter22",
		`} vrrp_script s { script "mysql -phunter22 || true"`,
	} {
		im, err := Translate(writeConf(t, "vrrp_instance a {\n"+lines+"\n}"), hostOne)
		shown := fmt.Sprint(err, im.report("out", true))
		for _, s := range im.Services {
			shown += string(s.YAML(""))
		}
		if strings.Contains(shown, secret) {
			t.Errorf("%s\nshows the secret:\n%s", lines, shown)
		}
	}
}

// Without any one line of the sample, either the result differs, or the report had named that line.
func TestNothingIsDroppedSilently(t *testing.T) {
	data, err := os.ReadFile("testdata/gateway.conf")
	if err != nil {
		t.Fatal(err)
	}
	path := writeConf(t, "")
	result := func(lines []string) (string, Notes) {
		if err := os.WriteFile(path, []byte(strings.Join(lines, "\n")), 0o600); err != nil {
			t.Fatal(err)
		}
		im, err := Translate(path, hostOne)
		text := fmt.Sprint(err, im.Notes)
		for _, s := range im.Services {
			text += string(s.YAML(""))
		}
		return text, im.Notes
	}
	lines := strings.Split(string(data), "\n")
	whole, notes := result(lines)
	for i, line := range lines {
		named := slices.ContainsFunc(notes, func(n Note) bool {
			end := n.Line
			if _, after, ok := strings.Cut(n.Text, ", to line "); ok {
				_, _ = fmt.Sscan(strings.Split(after, ":")[0], &end)
			}
			return n.Line <= i+1 && i+1 <= end
		})
		isDefault := strings.Contains(line, "state BACKUP")
		if without, _ := result(slices.Replace(slices.Clone(lines), i, i+1, "")); without == whole && !named && !isDefault && line != "" && line[0] != '!' {
			t.Errorf("line %d changes nothing, and is not reported: %s", i+1, line)
		}
	}
}

func TestWriteNeverOverwrites(t *testing.T) {
	im, dir := translate(t, "vrrp_instance a {} vrrp_instance b { notify /bin/a }"), t.TempDir()
	if err := os.Symlink(filepath.Join(dir, "elsewhere"), filepath.Join(dir, "b.yaml")); err != nil {
		t.Fatal(err)
	}
	_, err := im.Write(dir, nil)
	if left, _ := os.ReadDir(dir); err == nil || !strings.Contains(err.Error(), "b.yaml exists") || len(left) != 1 {
		t.Errorf("got %v, and left %v", err, left)
	}
	dir = filepath.Join(dir, "new", "folder")
	report, err := im.Write(dir, nil)
	if kept, _ := os.ReadFile(filepath.Join(dir, ReportFile)); err != nil || string(kept) != report {
		t.Fatalf("got %v, and the report %q", err, kept)
	}
	if info, err := os.Stat(filepath.Join(dir, "b.yaml")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("a file with scripts must be private: %v, %v", info, err)
	}
}

func FuzzTranslate(f *testing.F) {
	sample, err := os.ReadFile("testdata/gateway.conf")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(string(sample))
	f.Add(webWith("track_script { s reverse }\ntrack_process { p weight 0 }\ntrack_file { f }\nnotify \"/a 'b c'\" nobody",
		"vrrp_script s { script \"/a b\" weight 1 } vrrp_track_process p { process a b quorum 2 param_match initial } track_file f { file /f weight 0 }"))
	path := filepath.Join(f.TempDir(), "k.conf")
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "include") { // it would read this machine's files
			return
		}
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		im, err := Translate(path, hostOne)
		if err != nil && !errors.As(err, new(conf.Error)) {
			t.Fatalf("the error has no place: %v", err)
		}
		for _, s := range im.Services {
			cfg := load(t, s)
			if got, want := cfg.Hooks.Notify.Shell, strings.TrimSpace(s.notifyHook().Shell); got != want {
				t.Fatalf("the hook is read back as %q, not %q", got, want)
			}
			if len(s.checks) == 1 && !slices.Equal(cfg.Health.Active.Command.Argv, s.checks[0].form.Command.Argv) {
				t.Fatalf("the check is read back as %q", cfg.Health.Active.Command.Argv)
			}
		}
	})
}
