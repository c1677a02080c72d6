package config

import (
	"net/netip"
	"strings"
	"testing"
)

const groupLines = "service: db\netcd.endpoints: 192.0.2.1\n"

func loadLines(lines string) (Config, error) {
	l := newLoader()
	if !l.readDocument("/etc/baton/baton.yaml", []byte(groupLines+lines)) {
		return Config{}, l.problems
	}
	return l.finish()
}

func TestEachAddressMayHaveItsOwnPlace(t *testing.T) {
	c, err := loadLines(`vip:
  interface: eth0
  addresses:
    - 192.0.2.100, 192.0.2.101
    - {address: 198.51.100.100/24, interface: eth1, label: eth1:web}
    - address: fe80::1
      interface: eth2
      label:
    - {address: 192.0.2.102, label: "a,b}"}
`)
	if err != nil {
		t.Fatal(err)
	}
	for ip, want := range map[string]Place{
		"192.0.2.101": {Interface: "eth0"}, "198.51.100.100": {"eth1", "eth1:web"}, "fe80::1": {Interface: "eth2"}, "192.0.2.102": {"eth0", "a,b}"},
	} {
		wantEqual(t, ip, c.VIP.PlaceOf(netip.MustParseAddr(ip)), want)
	}
	printed, err := loadLines("vip.addresses: " + oneLine(showEntries(c.VIP.entries())) + "\nvip.interface: eth0")
	if err != nil {
		t.Fatal(err)
	}
	wantEqual(t, "printed and read again", printed.VIP, c.VIP)

	moved, err := Load(Sources{File: NoFile, Environ: []string{
		"BATON_SERVICE=db", "BATON_ETCD_ENDPOINTS=192.0.2.1", "BATON_VIP_ADDRESSES={address: 192.0.2.100, interface: eth1}",
	}})
	if err != nil {
		t.Fatal(err)
	}
	unplaced := moved
	unplaced.VIP.Places = nil
	wantEqual(t, "a change of interface", Reloaded(unplaced, moved), []string{"vip.addresses"})
}

func TestAdvertisedAddress(t *testing.T) {
	for given, want := range map[string]struct {
		host string
		port uint16
	}{
		"203.0.113.7": {"203.0.113.7", 0}, "203.0.113.7:17946": {"203.0.113.7", 17946}, "2001:db8::7": {"2001:db8::7", 0},
		"[2001:db8::7]:1": {"2001:db8::7", 1}, "[2001:db8::7]": {"2001:db8::7", 0}, "a.example.com": {"a.example.com", 0},
	} {
		c, err := loadLines("heartbeat:\n  advertise: '" + given + "'\n  listen: ':7946'")
		if host, port := c.Heartbeat.Advertised(); err != nil || host != want.host || port != want.port {
			t.Errorf("%s gives %s and %d (%v)", given, host, port, err)
		}
	}
}

func TestBadPlacesAreRefused(t *testing.T) {
	for lines, want := range map[string]string{
		"vip.addresses: [{interface: eth1}]":                             "has no address",
		"vip.addresses: [{address: 192.0.2.100, dev: eth1}]":             `unknown key "dev"; an entry has address, interface and label`,
		"vip.addresses: [192.0.2.100/24 dev eth1]":                       "write it like {address:",
		"vip.addresses: [{address: [192.0.2.100, 192.0.2.101]}]":         "address: expected one value",
		"vip.addresses: [{address: 192.0.2.100, address: 192.0.2.101}]":  "given twice",
		"vip.addresses: [{address: 192.0.2.100, interface: 'eth0:1'}]":   "may be a label",
		"vip.addresses: [{address: 192.0.2.100, interface: a/b}]":        "not an interface name",
		"vip.addresses: [{address: 2001:db8::1, label: web}]":            "only for IPv4",
		"vip.addresses: [{address: 192.0.2.1, label: sixteen-letters!}]": "at most 15 bytes",
		"vip.addresses: [fe80::1, {address: fe80::1, interface: eth1}]":  "listed twice",
		"heartbeat.advertise: ':7946'":                                   "not HOST or HOST:PORT",
		"heartbeat.advertise: off":                                       "or leave it out",
		"heartbeat.advertise: 203.0.113.7:70000":                         "not HOST or HOST:PORT",
		"heartbeat.advertise: 0.0.0.0":                                   "no other host can send to",
		"heartbeat.advertise: 203.0.113.7:7946":                          `set heartbeat.listen to the port that it is forwarded to, like ":7946"`,
		"heartbeat.advertise: 192.0.2.9\nvip.addresses: 192.0.2.9":       "is a floating address",
	} {
		if _, err := loadLines(lines); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", lines, err, want)
		}
	}
}
