package setup

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"baton/internal/config"
)

type vrrpRequest struct {
	Keepalived                []string
	Service, Address, Arbiter string
}

func (r vrrpRequest) plan(own []netip.Addr) (Plan, error) {
	return Request{Hosts: "a=192.0.2.11,b=192.0.2.12,c=192.0.2.13", Service: r.Service, Address: r.Address, Arbiter: r.Arbiter}.PlanFromKeepalived(r.Keepalived, own)
}

func vrrpFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "keepalived.conf")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func vrrp(name, address, lines string) string {
	return "vrrp_instance " + name + " {\ninterface eth0\nvirtual_ipaddress { " + address + " }\n" + lines + "\n}\n"
}

// fromKeepalived writes a set-up, on a machine that is the host b.
func fromKeepalived(t *testing.T, r vrrpRequest) (plan Plan, dir string) {
	t.Helper()
	dir = t.TempDir()
	plan, err := r.plan([]netip.Addr{netip.MustParseAddr("192.0.2.12")})
	if err == nil {
		err = plan.Write(dir)
	}
	if err != nil {
		t.Fatal(err)
	}
	return plan, dir
}

func loadWritten(t *testing.T, path ...string) config.Config {
	t.Helper()
	cfg, err := config.Load(config.Sources{File: filepath.Join(path...)})
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func TestWhatOneKeepalivedFileSaysOfPriorities(t *testing.T) {
	for lines, want := range map[string]struct {
		priorities [3]int
		report     string
	}{
		"@a priority 150\n@^a priority 90":                      {[3]int{150, 90, 90}, ""},
		"state MASTER\npriority 150":                            {[3]int{149, 150, 149}, "taken for b's"},
		"state MASTER\npriority 150\nunicast_src_ip 192.0.2.13": {[3]int{149, 149, 150}, "taken for c's"},
		"state MASTER\npriority 150\nunicast_src_ip 192.0.2.99": {[3]int{150, 150, 150}, "none is preferred"},
		"state BACKUP\npriority 90":                             {[3]int{90, 90, 90}, "none is preferred"},
		"@main priority 150":                                    {[3]int{100, 100, 100}, ":4: this line is for no host"},
	} {
		plan, dir := fromKeepalived(t, vrrpRequest{Keepalived: []string{vrrpFile(t, vrrp("web", "192.0.2.100", lines))}})
		var got [3]int
		for i, h := range plan.Hosts {
			got[i] = loadWritten(t, dir, h.Name, SettingsFile).Priority
		}
		if got != want.priorities || !strings.Contains(plan.Report, want.report) || want.report == "" && plan.Report != "" {
			t.Errorf("%q: got %v, and the report %q", lines, got, plan.Report)
		}
	}
}

func TestEachHostsOwnKeepalivedFile(t *testing.T) {
	first := vrrpFile(t, vrrp("web", "192.0.2.100", "priority 90\nnotify /bin/true")+vrrp("dns", "192.0.2.53", ""))
	second := vrrpFile(t, vrrp("VI_2", "192.0.2.53", "")+vrrp("VI_1", "192.0.2.100", "priority 150\nnopreempt"))
	plan, dir := fromKeepalived(t, vrrpRequest{Arbiter: "c", Keepalived: []string{first, "b=" + second}})
	for host, priority := range map[string]int{"a": 90, "b": 150} {
		if cfg := loadWritten(t, dir, host, ServicesDir, "web.yaml"); cfg.Service != "web" || cfg.Priority != priority || cfg.FailbackAfter.Finite {
			t.Errorf("%s has the service %s, priority %d and failback %v", host, cfg.Service, cfg.Priority, cfg.FailbackAfter)
		}
	}
	if cfg := loadWritten(t, dir, "c", ServicesDir, "web.yaml"); !cfg.WitnessOnly || cfg.Hooks.Notify.IsSet() || cfg.VIP.Interface != "" {
		t.Errorf("the arbiter got %+v", cfg)
	}
	if a, b := plan.Folders["a"], plan.Folders["b"]; a.User != "root" || b.User != "" || len(b.Files) != 2 {
		t.Errorf("only a host with scripts needs root: got %+v and %+v", a, b)
	}
	if kept, err := os.ReadFile(filepath.Join(dir, "report.txt")); err != nil || !strings.Contains(string(kept), "All get that of b") {
		t.Errorf("got the report %q, %v", kept, err)
	}
}

func TestBadKeepalivedRequests(t *testing.T) {
	web := vrrpFile(t, vrrp("web", "192.0.2.100", ""))
	for want, r := range map[string]vrrpRequest{
		"leave out --address":      {Keepalived: []string{web}, Address: "192.0.2.1"},
		"is none of the hosts":     {Keepalived: []string{web, "d=" + web}},
		"b has no file":            {Keepalived: []string{"a=" + web}},
		"name one FILE":            {Keepalived: []string{web, web}},
		"on b, this has other":     {Keepalived: []string{web, "b=" + vrrpFile(t, vrrp("other", "192.0.2.100\n192.0.2.101", ""))}},
		"is the address of a":      {Keepalived: []string{vrrpFile(t, vrrp("web", "192.0.2.11", ""))}},
		"the file has 2 services":  {Keepalived: []string{vrrpFile(t, vrrp("x", "192.0.2.1", "")+vrrp("y", "192.0.2.2", ""))}, Service: "web"},
		`defines for the host "b"`: {Keepalived: []string{vrrpFile(t, "@a $P=5\n"+vrrp("web", "192.0.2.1", "priority $P"))}},
	} {
		if _, err := r.plan(nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}

// Here ssh only notes what it is asked, and fails the check on one host.
func TestKeepalivedStopsOnlyOnceAllHostsAreReady(t *testing.T) {
	_, dir := fromKeepalived(t, vrrpRequest{Keepalived: []string{vrrpFile(t, vrrp("web", "192.0.2.100", ""))}})
	bin := t.TempDir()
	const ssh = `#!/bin/sh
cat >/dev/null
case $2 in
*--check) echo check; [ "$1" != "$UNREADY" ] ;;
*"systemctl stop keepalived"*) echo stop ;;
*install.sh) echo start ;;
esac
`
	for name, text := range map[string]string{"ssh": ssh, "ip": "#!/bin/sh\n"} {
		if err := os.WriteFile(filepath.Join(bin, name), []byte(text), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	for unready, want := range map[string]string{"": "check check check stop stop stop start start start", "root@192.0.2.13": "check check check"} {
		cmd := exec.CommandContext(t.Context(), "sh", filepath.Join(dir, deployScript))
		cmd.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "UNREADY=" + unready}
		out, err := cmd.Output()
		if got := strings.Join(strings.Fields(string(out)), " "); got != want || (err == nil) != (unready == "") {
			t.Errorf("with %q unready: got %q, %v", unready, got, err)
		}
	}
}
