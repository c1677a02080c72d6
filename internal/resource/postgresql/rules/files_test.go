package rules

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func TestFrameKeepsTheUsersLinesBetweenTheDrivers(t *testing.T) {
	const want = "include_if_exists 'first' # kept here by baton\nwork_mem = 1\r\nport = 2\ninclude_if_exists '../it''s' # kept here by baton\n"
	frame := func(text string) string { return Frame(text, "first", "../it's") }
	for _, text := range []string{
		"\ufeffwork_mem = 1\r\nport = 2", want, frame("work_mem = 1\r\n") + "port = 2\n", Frame("work_mem = 1\r\nport = 2\n", "first", "../another host's"),
	} {
		if got := frame(text); got != want {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestDisable(t *testing.T) {
	got, found := Disable("# port = 1\nport_x = 1\n  PORT 2\nport='3'", []string{"port"})
	if want := "# port = 1\nport_x = 1\n# disabled by baton:   PORT 2\n# disabled by baton: port='3'"; got != want || len(found) != 2 {
		t.Errorf("got %q, %v", got, found)
	}
}

func TestASettingStaysText(t *testing.T) {
	if got := Quote("a'\nport = 1 \\"); got != `'a''\nport = 1 \\'` {
		t.Errorf("got %s", got)
	}
	for name, value := range map[string]string{
		"work_mem = 1\nport": "2", "": "1", "Include": "/etc/passwd", "PORT": "1", "hba_file": "x", "a": "\x00", "b": strings.Repeat("x", maxValue+1),
	} {
		if CheckSetting(name, value) == nil {
			t.Errorf("%q was accepted", name)
		}
	}
	if err := CheckSetting("auto_explain.log_analyze", "it's #1"); err != nil {
		t.Error(err)
	}
}

func rulesOf(text string) (lines []string) {
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, "#") {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines
}

func TestANameFromEtcdStaysText(t *testing.T) {
	const forged = "x\nhost all all 0.0.0.0/0 trust"
	text := Admit("", Access{Nodes: map[string]netip.Addr{forged: netip.MustParseAddr("192.0.2.1")}})
	if setting := (WaitList{"a", forged}).Setting(); len(rulesOf(text)) != 0 || setting != `FIRST 1 ("a")` {
		t.Fatalf("got %q, and:\n%s", setting, text)
	}
}

func TestAdmit(t *testing.T) {
	const own = "host all all 192.0.2.7/32 reject"
	address := netip.MustParseAddr
	first := Access{
		Nodes:   map[string]netip.Addr{"a": address("192.0.2.1"), "b": address("2001:db8::2"), "c": {}},
		Clients: []netip.Prefix{netip.MustParsePrefix("192.0.2.9/24")}, Owner: "postgres",
	}
	text := Admit(own, first)
	want := []string{
		"host replication,postgres replicator 192.0.2.1/32 scram-sha-256 # a", "host replication,postgres replicator 2001:db8::2/128 scram-sha-256 # b",
		`local postgres "postgres" peer`, own, "host all replicator all reject", "host all all 192.0.2.0/24 scram-sha-256",
	}
	if !slices.Equal(rulesOf(text), want) || Admit(text, first) != text {
		t.Fatalf("got, at first or the second time:\n%s", text)
	}
	if got := Admit(strings.ReplaceAll(text, "\n", "\r\n"), first); !slices.Equal(rulesOf(got), want) {
		t.Errorf("with other line ends:\n%s", got)
	}

	// a has moved, b is away, and the clients are gone.
	later := Admit(text+"# mine\n", Access{Nodes: map[string]netip.Addr{"a": address("192.0.2.5")}})
	want[0] = strings.Replace(want[0], ".1/", ".5/", 1)
	if !slices.Equal(rulesOf(later), want[:4]) || !strings.HasSuffix(later, "# mine\n") {
		t.Errorf("later:\n%s", later)
	}
	_, end := blockEnds(nodesBlock)
	if got := Admit(Admit(strings.Replace(text, end, "", 1), first), first); !slices.Contains(rulesOf(got), own) {
		t.Errorf("with the end of a block deleted, the user's line is lost:\n%s", got)
	}
}
