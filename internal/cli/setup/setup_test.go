package setup

import (
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
)

const threeHosts = "a=192.0.2.11,b=192.0.2.12,c=192.0.2.13"

func web(change func(*Request)) Request {
	r := Request{Service: "web", Address: "192.0.2.100", Hosts: threeHosts}
	change(&r)
	return r
}

func written(t *testing.T, r Request) (Plan, string) {
	t.Helper()
	plan, err := r.Plan()
	if err != nil {
		t.Fatal(err)
	}
	dir := filepath.Join(t.TempDir(), "it's $out")
	if err := plan.Write(dir); err != nil {
		t.Fatal(err)
	}
	return plan, dir
}

func load(t *testing.T, dir, host string) config.Config {
	t.Helper()
	cfg, err := config.Load(config.Sources{File: filepath.Join(dir, host, SettingsFile)})
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

// tree returns the text of every file under dir.
func tree(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := os.ReadFile(filepath.Join(dir, name))
		files[name] = string(text)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func holds(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

func TestAUnitGetsTheGateARuleAndAnOrder(t *testing.T) {
	plan, dir := written(t, web(func(r *Request) { r.Units = "nginx" }))
	files := tree(t, dir)
	for _, h := range plan.Hosts {
		cfg := load(t, dir, h.Name)
		got := fmt.Sprint(cfg.Node, cfg.Fence.Ports, cfg.Stack[0].Unit, cfg.Heartbeat.Listen, len(cfg.Etcd.Endpoints), cfg.Warnings())
		if want := h.Name + "[80 443]nginx.service:23813 []"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		holds(t, files[h.Name+"/"+rulesFile], `subject.user == "baton"`, `["nginx.service"]`)
		holds(t, files[h.Name+"/"+dropInFile], "After=nginx.service")
		if info, err := os.Stat(cfg.Etcd.TLS.Key); err != nil || info.Mode().Perm() != 0o600 {
			t.Errorf("the key is %v, %v", info, err)
		}
	}
	for name, text := range files {
		if name != certs.CAKey && strings.Contains(text, files[certs.CAKey]) {
			t.Errorf("%s holds the CA's key", name)
		}
	}
	holds(t, plan.Instructions(dir, nil), "2379/tcp", "2380/tcp", "2381/udp", "80/tcp", "443/tcp")
}

func TestPostgreSQLWithAnArbiter(t *testing.T) {
	_, dir := written(t, web(func(r *Request) { r.PostgreSQL, r.Arbiter = true, "a" }))
	files, arbiter, server := tree(t, dir), load(t, dir, "a"), load(t, dir, "b")
	if !arbiter.WitnessOnly || files["a/"+passwordFile] != "" || files["a/"+dropInFile] != "" {
		t.Errorf("the arbiter is set up to serve:\n%s", files["a/"+SettingsFile])
	}
	if got := fmt.Sprint(server.PostgreSQL.Clients, server.Fence.Ports, server.Warnings()); got != "[192.0.2.0/24] [5432] []" {
		t.Errorf("got %s", got)
	}
	if password := files["b/"+passwordFile]; len(password) < 20 || password != files["c/"+passwordFile] {
		t.Error("the hosts do not share one long password")
	}
	holds(t, files["b/"+dropInFile], "User=postgres")
	for host, want := range map[string]string{"a": "database=''\n", "b": "database=make\n", "c": "database=copy\n"} {
		holds(t, files[host+"/"+installScript], want)
	}
}

func TestOtherGroups(t *testing.T) {
	var nine []string
	for i := range 9 {
		nine = append(nine, fmt.Sprintf("h%d=192.0.2.%d", i, i+1))
	}
	for _, test := range []struct {
		request    Request
		host, want string
	}{
		{web(func(r *Request) { r.Hosts, r.Endpoints = "a=192.0.2.1 b=192.0.2.2", "e1,[2001:db8::1]:1" }), "b", `"http://[2001:db8::1]:1"`},
		{web(func(r *Request) { r.Hosts, r.Arbiter = "a=192.0.2.1,b=192.0.2.2", "c=192.0.2.3" }), "c", "witness_only: true"},
		{web(func(r *Request) { r.Hosts, r.Arbiter = strings.Join(nine, ","), "h8" }), "h7", `h5: "192.0.2.6:2379", h8:`},
		{web(func(r *Request) { r.Hosts = "null=2001:db8::1,1=[2001:db8::2],no=DB.example.com" }), "null", "[2001:db8::2]:2379"},
		{web(func(r *Request) { r.Address, r.PostgreSQL = "2001:db8::100, 192.0.2.100/25", true }), "a", "192.0.2.0/25"},
		{web(func(r *Request) { r.Units, r.Ports = `srv-a\x2db.mount,app@1`, "8080,53/udp" }), "a", "53/udp"},
	} {
		_, dir := written(t, test.request)
		holds(t, load(t, dir, test.host).YAML(), test.want)
	}
	if plan, _ := web(func(r *Request) { r.Units = "app" }).Plan(); len(plan.Warnings) != 1 {
		t.Errorf("a unit with no gate gives the warnings %q", plan.Warnings)
	}
}

func TestBadRequests(t *testing.T) {
	for want, change := range map[string]func(*Request){
		"--service: service":               func(r *Request) { r.Service = "../web" },
		"--address: vip.addresses":         func(r *Request) { r.Address = "192.0.2.300" },
		"give the floating address":        func(r *Request) { r.Address = "," },
		"is the address of b":              func(r *Request) { r.Address, r.Endpoints = "192.0.2.12", "etcd" },
		"needs a name and an address":      func(r *Request) { r.Hosts = "192.0.2.11" },
		"is not a usable name":             func(r *Request) { r.Hosts = "../a=192.0.2.11" },
		`"192.0.2.256" is not one host's`:  func(r *Request) { r.Hosts = "a=192.0.2.256" },
		`"192.0.2.1/24" is not one host's`: func(r *Request) { r.Hosts = "a=192.0.2.1/24" },
		`"$(id)" is not one host's`:        func(r *Request) { r.Hosts = "a=$(id)" },
		`"-oUser" is not one host's`:       func(r *Request) { r.Hosts = "a=-oUser" },
		"A is listed twice":                func(r *Request) { r.Hosts += ",A=192.0.2.14" },
		"both have the address":            func(r *Request) { r.Hosts += ",d=192.0.2.11" },
		"list 1 to 256 hosts":              func(r *Request) { r.Hosts = strings.Repeat("a=b,", 257) },
		"a small third one":                func(r *Request) { r.Hosts = "a=192.0.2.11,b=192.0.2.12" },
		"is not in --hosts":                func(r *Request) { r.Arbiter = "d" },
		"there is no other host":           func(r *Request) { r.Hosts, r.Arbiter = "a=192.0.2.11", "a" },
		"--endpoints: etcd.endpoints":      func(r *Request) { r.Endpoints = "ftp://etcd" },
		"is not the name of one unit":      func(r *Request) { r.Units = `a"];b` },
		"use --postgresql":                 func(r *Request) { r.Units = "postgresql@15-main" },
		"baton's own port":                 func(r *Request) { r.Ports = "2381/udp" },
		"--clients is for":                 func(r *Request) { r.Clients = "192.0.2.0/24" },
	} {
		if _, err := web(change).Plan(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNothingIsOverwrittenOrLeftHalfDone(t *testing.T) {
	plan, dir := written(t, web(func(*Request) {}))
	before := fmt.Sprint(tree(t, dir))
	if err := plan.Write(dir); err == nil || fmt.Sprint(tree(t, dir)) != before {
		t.Errorf("a second run gave %v, or changed the files", err)
	}
	plan.Folders["c"].Files[0].Text += "nonsense: 1\n"
	dir = t.TempDir()
	if err := plan.Write(dir); err == nil || Vacant(dir) != nil {
		t.Errorf("bad settings gave %v, and left %v", err, tree(t, dir))
	}
}

func TestAFolderOfServices(t *testing.T) {
	group, err := NewGroup("a=192.0.2.11", "", "")
	if err != nil {
		t.Fatal(err)
	}
	folder := Folder{User: "root", Files: []File{{Name: "services/one.yaml", Text: "service: one\n" + group.Settings(group.Hosts[0], "../")}}}
	dir := t.TempDir()
	if err := (Plan{Group: group, Name: "all", Folders: map[string]Folder{"a": folder}}).Write(dir); err != nil {
		t.Fatal(err)
	}
	holds(t, tree(t, dir)["a/"+dropInFile], "ExecStart=\nExecStart=/usr/bin/baton run -c /etc/baton/services\n", "User=root")
}

// The hosts are played by an ssh that runs its command here, and by install scripts that only say where they are.
func TestThePrintedLinesReachEachHost(t *testing.T) {
	plan, dir := written(t, web(func(*Request) {}))
	bin, temporary := t.TempDir(), t.TempDir()
	stubs := map[string]string{bin + "/ssh": `printf '%s ' "$1"; sh -c "$2"`, bin + "/ip": "echo '2: eth0 inet 192.0.2.11/24'", bin + "/baton": `echo "$1"`}
	for _, h := range plan.Hosts {
		stubs[filepath.Join(dir, h.Name, installScript)] = `grep ^node: "$(dirname "$0")/baton.yaml"`
	}
	for name, text := range stubs {
		if err := os.WriteFile(name, []byte("#!/bin/sh\n"+text), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	var lines []string
	for line := range strings.Lines(plan.Instructions(dir, []netip.Addr{netip.MustParseAddr("192.0.2.11")})) {
		if strings.HasPrefix(line, "  sh ") || strings.HasPrefix(line, "  tar ") {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	const all = "node: a\nroot@192.0.2.12 node: b\nroot@192.0.2.13 node: c\n"
	for script, want := range map[string]string{
		lines[0]: all + "status\n", strings.Join(lines[1:], "\n"): all, lines[0] + " b": "root@192.0.2.12 node: b\n",
		lines[0] + " c=192.0.2.14": "root@192.0.2.14 node: c\n", lines[0] + " d || echo refused": "refused\n",
	} {
		cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
		cmd.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "TMPDIR=" + temporary}
		if out, err := cmd.Output(); err != nil || string(out) != want {
			t.Errorf("%s\ngave %q, %v; want %q", script, out, err, want)
		}
	}
	if left := tree(t, temporary); len(left) > 0 {
		t.Errorf("%d files stay in the temporary folder", len(left))
	}
}

func TestAskingForWhatIsMissing(t *testing.T) {
	for _, test := range []struct {
		given, want Request
		answers     string
	}{
		{Request{}, Request{Service: "web", Address: "192.0.2.100", Hosts: threeHosts, Units: "nginx"}, "my web\nweb\n\nnowhere\n192.0.2.100\na\n" + threeHosts + "\r\nnginx\n"},
		{Request{Service: "db", Address: "::2"}, Request{Service: "db", Address: "::2", Hosts: "a=x b=y", Arbiter: "c=z", PostgreSQL: true}, "a=x b=y\n\nc=z\npostgresql\n"},
		{Request{Address: "::2", Hosts: "a=x"}, Request{Service: "s", Address: "::2", Hosts: "a=x", Units: "app", Ports: "81"}, "s\napp\nhttp\n81\n"},
	} {
		var asked strings.Builder
		if err := test.given.Ask(strings.NewReader(test.answers), &asked); err != nil || test.given != test.want {
			t.Errorf("got %+v, %v; want %+v, after:\n%s", test.given, err, test.want, &asked)
		}
	}
	var r Request
	if err := r.Ask(strings.NewReader("web\n"), new(strings.Builder)); err == nil || !slices.Equal(r.Missing(), []string{"--address", "--hosts"}) {
		t.Errorf("the end of the input gave %v, and left %q", err, r.Missing())
	}
}
