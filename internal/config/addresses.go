package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

const defaultEtcdPort = "2379"

// normalizeEndpoint returns scheme://host:port.
func normalizeEndpoint(given string, tls bool) (string, error) {
	if strings.Contains(given, "@") {
		return "", errors.New("an endpoint holds credentials; use etcd.username and etcd.password_file")
	}
	scheme, rest, found := strings.Cut(given, "://")
	if !found {
		scheme, rest = "http", given
		if tls {
			scheme = "https"
		}
	}
	if scheme = strings.ToLower(scheme); scheme != "http" && scheme != "https" {
		return "", fmt.Errorf("%s must start with http:// or https://, or have no scheme", quote(given))
	}
	rest = strings.TrimSuffix(rest, "/")
	host, port, err := net.SplitHostPort(rest)
	if err != nil {
		host, port = strings.TrimSuffix(strings.TrimPrefix(rest, "["), "]"), defaultEtcdPort
	}
	if err := cmp.Or(checkHost(host), checkPort(port, 1)); err != nil {
		return "", fmt.Errorf("%s: %w; write HOST:PORT, or [IPv6]:PORT", quote(given), err)
	}
	return scheme + "://" + net.JoinHostPort(host, port), nil
}

// A name has a letter somewhere, so that 192.0.2.300 is not taken for one.
var hostName = regexp.MustCompile(`^([\w][\w.-]*)?[A-Za-z][\w.-]*$`)

func checkHost(host string) error {
	if _, err := netip.ParseAddr(host); err != nil && (len(host) > 253 || !hostName.MatchString(host)) {
		return errors.New("the host is neither an IP address nor a name")
	}
	return nil
}

func checkPort(port string, lowest uint64) error {
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n < lowest {
		return fmt.Errorf("the port is not a number from %d to 65535", lowest)
	}
	return nil
}

// checkHostPort lets a listener leave out the host, and ask for any port with 0.
func checkHostPort(s string, listener bool) error {
	host, port, err := net.SplitHostPort(s)
	switch {
	case err != nil:
		return fmt.Errorf("%s is not HOST:PORT; write it like 127.0.0.1:8080 or \"[::1]:8080\"", quote(s))
	case !listener:
		err = cmp.Or(checkHost(host), checkPort(port, 1))
	case host == "":
		err = checkPort(port, 0)
	default:
		err = cmp.Or(checkHost(host), checkPort(port, 0))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", quote(s), err)
	}
	return nil
}

// checkURL does not quote the URL, which may hold a token.
func checkURL(s string) error {
	u, err := url.Parse(s)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return errors.New("http needs a URL such as http://127.0.0.1:8080/health")
	}
	return cmp.Or(checkHost(u.Hostname()), checkPort(cmp.Or(u.Port(), "80"), 1))
}

// unusable says why no host can serve on p, or "" if one can.
func unusable(p netip.Prefix) string {
	addr := p.Addr()
	switch {
	case !p.IsValid():
		return "is not an address"
	case addr.Is4In6():
		return "is an IPv4 address in IPv6 form; write it as IPv4"
	case addr.IsUnspecified():
		return "is the unspecified address"
	case addr.IsLoopback():
		return "is a loopback address, which no other host can reach"
	case addr.IsMulticast():
		return "is a multicast address"
	case p.Bits() == 0:
		return "has a prefix length of 0, which would claim every address"
	case addr.Is6():
		return ""
	case addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return "is the broadcast address"
	case p.Bits() < 31 && addr == p.Masked().Addr():
		return "is the network address of its subnet"
	case p.Bits() < 31 && !p.Contains(addr.Next()):
		return "is the broadcast address of its subnet"
	}
	return ""
}

// floats reports whether the host of HOST:PORT, or of a URL, is a floating address.
func (v VIP) floats(target string) bool {
	if !strings.Contains(target, "://") {
		target = "//" + target
	}
	u, err := url.Parse(target)
	if err != nil {
		return false
	}
	addr, err := netip.ParseAddr(u.Hostname())
	return err == nil && v.Has(addr)
}
