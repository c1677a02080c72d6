package setup

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"baton/internal/config"
	"baton/internal/sys/sdunit"
)

const (
	passwordFile = "replication-password"
	dataDir      = "/var/lib/postgresql/baton/data"
	postgresUser = "postgres"
)

// Request holds the options of `baton init`, as they were typed. Lists are split at commas and spaces.
type Request struct {
	Service, Address          string
	Hosts, Arbiter, Endpoints string
	Units, Ports              string
	PostgreSQL                bool
	Clients                   string
}

// service is a Request that has been checked.
type service struct {
	name       string
	addresses  []netip.Prefix
	units      []string      // in full
	ports      []config.Port // those of the units
	postgresql bool
	clients    []netip.Prefix
	password   string
}

// Plan checks the request, and works out every host's files. It writes nothing.
func (r Request) Plan() (Plan, error) {
	group, err := NewGroup(r.Hosts, r.Arbiter, r.Endpoints)
	if err != nil {
		return Plan{}, err
	}
	s, cfg, err := r.check(group)
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Group: group, Name: s.name, Ports: cfg.Fence.Ports, Folders: map[string]Folder{}}
	for _, h := range group.Hosts {
		plan.Folders[h.Name] = s.folder(group, h)
	}
	if len(s.units) > 0 && len(s.ports) == 0 {
		plan.Warnings = append(plan.Warnings, "no port of "+strings.Join(s.units, " or ")+" is known, so the kernel cannot shut it on a failed host, "+
			"and a failover may wait for the unit's stop timeout; name its ports with --ports, or in fence.ports")
	}
	return plan, nil
}

// check leaves the judging to package config, so that init accepts just what `baton run` does.
func (r Request) check(g Group) (service, config.Config, error) {
	s := service{name: r.Service, postgresql: r.PostgreSQL}
	if r.Clients != "" && !r.PostgreSQL {
		return s, config.Config{}, errors.New("--clients is for --postgresql; add that, or leave it out")
	}
	var steps []string
	for _, unit := range words(r.Units) {
		switch base, _, _ := strings.Cut(strings.TrimSuffix(unit, ".service"), "@"); base {
		case "baton":
			return s, config.Config{}, errors.New("--systemd: name the unit that baton is to run, such as nginx")
		case "postgresql":
			return s, config.Config{}, errors.New("--systemd: each host would serve a database of its own; use --postgresql, which replicates it")
		}
		s.units, steps = append(s.units, sdunit.FullName(unit)), append(steps, "{systemd: "+strconv.Quote(unit)+"}")
	}
	ports := words(r.Ports)
	if len(ports) == 0 {
		ports = UsualPorts(r.Units)
	}
	first := g.firstServer()
	flags := []config.Flag{
		{Name: "--service", Key: "service", Value: r.Service},
		{Name: "--hosts", Key: "node", Value: first.Name},
		{Name: "--address", Key: "vip.addresses", Value: r.Address},
		{Name: "--systemd", Key: "stack", Value: "[" + strings.Join(steps, ", ") + "]"},
		{Name: "--ports", Key: "fence.ports", Value: strings.Join(ports, ",")},
	}
	if r.PostgreSQL {
		flags = append(flags, config.Flag{Key: "postgresql.data_dir", Value: dataDir}, config.Flag{Key: "postgresql.password_file", Value: passwordFile},
			config.Flag{Name: "--clients", Key: "postgresql.clients", Value: r.Clients})
	}
	cfg, err := config.Load(config.Sources{File: config.NoFile, Flags: append(flags, g.flags()...)})
	if err != nil {
		return s, cfg, err
	}
	s.addresses, s.clients, s.ports = cfg.VIP.Addresses, cfg.PostgreSQL.Clients, cfg.Fence.Ports[:len(ports)]
	if len(s.addresses) == 0 {
		return s, cfg, errors.New("--address: give the floating address, such as 192.0.2.100")
	}
	for _, h := range g.Hosts {
		if slices.ContainsFunc(s.addresses, func(p netip.Prefix) bool { return p.Addr().String() == h.Address }) {
			return s, cfg, fmt.Errorf("--address: %s is the address of %s; choose one that no host has", h.Address, h.Name)
		}
	}
	if r.PostgreSQL {
		s.password = rand.Text()
		if len(s.clients) == 0 {
			s.clients = networksOf(s.addresses)
		}
	}
	return s, cfg, nil
}

// flags are the group's settings, under the names of the options that gave them.
func (g Group) flags() []config.Flag {
	flags := []config.Flag{{Key: "heartbeat.listen", Value: ":" + strconv.Itoa(HeartbeatPort)}}
	if !g.Embedded() {
		return append(flags, config.Flag{Name: "--endpoints", Key: "etcd.endpoints", Value: strings.Join(g.Endpoints, ",")})
	}
	var members []string
	for _, h := range g.Hosts {
		if h.Member {
			members = append(members, h.Name+"="+h.Address)
		}
	}
	return append(flags, config.Flag{Name: "--hosts", Key: "etcd.embedded.members", Value: strings.Join(members, ",")},
		config.Flag{Key: "etcd.embedded.insecure", Value: "true"}) // only for the check: there are no certificates yet
}

// UsualPorts returns the ports on which the listed units listen unless they are told otherwise.
func UsualPorts(units string) (ports []string) {
	for _, unit := range words(units) {
		switch strings.TrimSuffix(unit, ".service") {
		case "nginx", "apache2", "httpd", "caddy", "haproxy", "lighttpd", "traefik":
			ports = append(ports, "80", "443")
		case "named", "bind9", "unbound", "dnsmasq":
			ports = append(ports, "53", "53/udp")
		case "redis", "redis-server":
			ports = append(ports, "6379")
		case "mariadb", "mysql", "mysqld":
			ports = append(ports, "3306")
		case "pgbouncer":
			ports = append(ports, "6432")
		}
	}
	var distinct []string
	for _, port := range ports {
		if !slices.Contains(distinct, port) {
			distinct = append(distinct, port)
		}
	}
	return distinct
}

// networksOf guesses where clients are: on the floating addresses' own networks.
func networksOf(addresses []netip.Prefix) (networks []netip.Prefix) {
	for _, p := range addresses {
		switch {
		case p.IsSingleIP() && p.Addr().Is4():
			p = netip.PrefixFrom(p.Addr(), 24)
		case p.IsSingleIP():
			p = netip.PrefixFrom(p.Addr(), 64)
		}
		if !slices.Contains(networks, p.Masked()) {
			networks = append(networks, p.Masked())
		}
	}
	return networks
}

func (s service) folder(g Group, h Host) Folder {
	var b strings.Builder
	fmt.Fprintf(&b, "# After a change, run `systemctl reload baton`. Every key is in /usr/share/doc/baton/docs/configuration.md.\nservice: %s\n", scalar(s.name))
	b.WriteString(g.Settings(h, ""))
	fmt.Fprintf(&b, "\n# The floating address, which only the active host has.\nvip:\n  addresses: %s\n", prefixes(s.addresses))
	if h.Arbiter {
		return Folder{Files: []File{{Name: SettingsFile, Text: b.String()}}}
	}
	f := Folder{Units: s.units}
	if s.postgresql {
		fmt.Fprintf(&b, "\n# A primary on the active host, and synchronous standbys on the others.\n"+
			"# The kernel shuts the server's port on a host that has lost its turn.\npostgresql:\n  data_dir: %s\n  password_file: %s\n"+
			"  clients: %s  # the networks from which applications may log in\n", dataDir, passwordFile, prefixes(s.clients))
		f.User, f.PostgreSQL = postgresUser, true
		f.Files = append(f.Files, File{Name: passwordFile, Text: s.password + "\n", Secret: true})
	}
	if len(s.units) > 0 {
		b.WriteString("\n# What only the active host runs. baton starts, checks and stops it.\nstack:\n")
		for _, unit := range s.units {
			fmt.Fprintf(&b, "  - systemd: %s\n", scalar(unit))
		}
	}
	if len(s.ports) > 0 {
		fmt.Fprintf(&b, "\n# The gate: the kernel shuts these ports on a host that has lost its turn.\nfence:\n  ports: %s\n", sequence(texts(s.ports)))
	}
	if len(s.units) == 0 && !s.postgresql {
		b.WriteString("\n# To keep the address on a host where your service answers:\n#health:\n#  active: {tcp: \"127.0.0.1:80\"}\n")
	}
	f.Files = append(f.Files, File{Name: SettingsFile, Text: b.String()})
	return f
}

// prefixes leaves out the length of a single address.
func prefixes(list []netip.Prefix) string {
	items := texts(list)
	for i, p := range list {
		if p.IsSingleIP() {
			items[i] = p.Addr().String()
		}
	}
	return sequence(items)
}

func texts[T fmt.Stringer](list []T) (items []string) {
	for _, item := range list {
		items = append(items, item.String())
	}
	return items
}
