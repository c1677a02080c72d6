package setup

import (
	_ "embed"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"

	"baton/internal/cli/setup/keepalived"
	"baton/internal/etcdmember/certs"
)

const (
	installScript = "install.sh"
	deployScript  = "deploy.sh"

	// receive unpacks a host's folder where only root can read it, installs it, and leaves no copy of the keys.
	receive = `d=$(mktemp -d) && trap "rm -rf $d" EXIT && tar -C $d -xof - && sh $d/` + installScript
)

// The scripts' bodies. Their variables are put before them.
var (
	//go:embed install.sh
	installBody string
	//go:embed deploy.sh
	deployBody string
)

type variable struct{ name, value string }

func script(comment, body string, variables ...variable) string {
	text := "#!/bin/sh\n" + comment
	for _, v := range variables {
		text += v.name + "=" + shellWord(v.value) + "\n"
	}
	return text + "\n" + body
}

func shellWord(text string) string {
	const plain = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-:@"
	if text != "" && strings.Trim(text, plain) == "" {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}

func (p Plan) installText(h Host, id string, files []string) string {
	f, database := p.Folders[h.Name], ""
	switch {
	case f.PostgreSQL && h == p.firstServer():
		database = "make"
	case f.PostgreSQL:
		database = "copy"
	}
	return script("# Run as root on this folder's host: installs this folder as /etc/baton, and starts or reloads baton. It can be repeated.\n", installBody,
		variable{"setup", id}, variable{"user", f.user()}, variable{"settings", f.settings()},
		variable{"files", strings.Join(files, " ")}, variable{"units", strings.Join(slices.Concat(f.Units, f.Replaces), " ")}, variable{"database", database})
}

func (p Plan) deployText() string {
	var hosts, replacing []string
	for _, h := range p.Hosts {
		hosts = append(hosts, h.Name+"="+h.Address)
		if len(p.Folders[h.Name].Replaces) > 0 {
			replacing = append(replacing, h.Address)
		}
	}
	first := p.firstServer()
	return script("# Usage: sh "+deployScript+" [HOST[=ADDRESS]...]\n# Copies each host's folder to it, as root over ssh, and starts or reloads baton there. It can be repeated.\n", deployBody,
		variable{"hosts", strings.Join(hosts, " ")}, variable{"receive", receive},
		variable{"replaces", strings.Join(p.Folders[first.Name].Replaces, " ")}, variable{"replacing", strings.Join(replacing, " ")},
		variable{"first", first.Address}, variable{"report", p.report()})
}

// report is the command that shows how the service stands, once it serves and could fail over. It fails if nobody serves.
func (p Plan) report() string {
	if p.Folders[p.firstServer().Name].settings() == ServicesDir {
		return "baton status --all -c " + etcDir + "/" + ServicesDir
	}
	lines := []string{"timeout 120 baton leader --wait >/dev/null 2>&1 || { baton status; exit 1; }"}
	if slices.ContainsFunc(p.Hosts, func(h Host) bool { return !h.Arbiter && h != p.firstServer() }) {
		lines = append(lines, `for try in $(seq 60); do baton status --json | grep -q "\"spare_nodes\": 0" || break; sleep 1; done`)
	}
	return strings.Join(append(lines, "baton status"), "\n\t")
}

// Instructions tell what to do with a plan that has been written to dir. own are this machine's addresses.
func (p Plan) Instructions(dir string, own []netip.Addr) string {
	in := func(name string) string {
		if name = filepath.Join(dir, name); strings.HasPrefix(name, "-") {
			name = "./" + name
		}
		return shellWord(name)
	}
	var b strings.Builder
	if p.Report != "" {
		fmt.Fprintf(&b, "%s\nThat report is kept in %s.\n", p.Report, in(keepalived.ReportFile))
	}
	fmt.Fprintf(&b, "Wrote a folder for each host in %s.\n", dir)
	if p.Embedded() {
		fmt.Fprintf(&b, "Keep %s private. No host needs it, but a new host or certificate does.\n", in(certs.CAKey))
	}
	b.WriteString("\nIf there is a firewall, open these ports:\n\n" + p.portTable())
	fmt.Fprintf(&b, "\nWith baton's package on every host, copy and start it:\n\n  sh %s\n\nOr take one host at a time. Either way can be repeated.\n\n", in(deployScript))
	if old := p.Folders[p.firstServer().Name].Replaces; len(old) > 0 {
		fmt.Fprintf(&b, "  # First, on every host: systemctl stop %s\n", strings.Join(old, " "))
	}
	for _, h := range p.Hosts {
		if ip, err := netip.ParseAddr(h.Address); err == nil && slices.Contains(own, ip) {
			fmt.Fprintf(&b, "  sh %s\n", in(filepath.Join(h.Name, installScript)))
		} else {
			fmt.Fprintf(&b, "  tar -C %s -cf - . | ssh root@%s %s\n", in(h.Name), h.Address, shellWord(receive))
		}
	}
	return b.String()
}

func (p Plan) portTable() string {
	var b strings.Builder
	table := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	if p.Embedded() {
		fmt.Fprint(table, "  2379/tcp\tbetween the hosts\tetcd's clients\n  2380/tcp\tbetween the hosts\tetcd's members\n")
	}
	fmt.Fprintf(table, "  %d/udp\tbetween the hosts\theartbeats\n", HeartbeatPort)
	replicates := p.Folders[p.firstServer().Name].PostgreSQL
	for _, port := range p.Ports {
		if replicates && port.String() == "5432" {
			fmt.Fprint(table, "  5432/tcp\tbetween the hosts, and from clients\tPostgreSQL\n")
		} else {
			fmt.Fprintf(table, "  %d/%s\tfrom clients\tthe service\n", port.Number, port.Protocol)
		}
	}
	_ = table.Flush() // a Builder cannot fail
	if !p.Embedded() {
		fmt.Fprintf(&b, "\nEvery host must also reach etcd, at %s.\n", strings.Join(p.Endpoints, ", "))
	}
	return b.String()
}

// OwnAddresses returns this machine's, or none if they cannot be listed.
func OwnAddresses() (own []netip.Addr) {
	found, _ := net.InterfaceAddrs()
	for _, a := range found {
		if prefix, err := netip.ParsePrefix(a.String()); err == nil {
			own = append(own, prefix.Addr())
		}
	}
	return own
}
