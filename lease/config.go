package lease

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Size limits.
const (
	maxEndpoints     = 16
	maxResponseBytes = 16 << 20
	maxPEMBytes      = 4 << 20
	maxPasswordBytes = 4 << 10
)

// Config says how to reach etcd. The TLS files are read for every new
// connection and the password file for every login, so they can be replaced
// while the client runs.
type Config struct {
	// Endpoints are 1 to 16 members of one cluster, as [http://|https://]HOST[:PORT].
	// The port defaults to 2379, and the scheme to https if a TLS file is set.
	Endpoints []string

	CA        string // PEM file; empty trusts the system's roots
	Cert, Key string // PEM files, for mutual TLS

	Username     string // empty for no login
	PasswordFile string // a final line break is not part of the password

	Logger *slog.Logger // hears of endpoints that fail and return; nil is quiet
}

// target is a parsed endpoint.
type target struct {
	name    string // as configured
	host    string
	address string // host:port
	secure  bool
}

func (c Config) targets() ([]target, error) {
	switch {
	case len(c.Endpoints) == 0:
		return nil, errors.New("no etcd endpoint is set; set etcd.endpoints")
	case len(c.Endpoints) > maxEndpoints:
		return nil, fmt.Errorf("%d etcd endpoints are set; list at most %d", len(c.Endpoints), maxEndpoints)
	case (c.Cert == "") != (c.Key == ""):
		return nil, errors.New("set both etcd.tls.cert and etcd.tls.key, or neither")
	case (c.Username == "") != (c.PasswordFile == ""):
		return nil, errors.New("set both etcd.username and etcd.password_file, or neither")
	}
	var targets []target
	for _, name := range c.Endpoints {
		t, err := parseTarget(strings.TrimSpace(name), c.CA != "" || c.Cert != "")
		if err != nil {
			return nil, err
		}
		if !slices.ContainsFunc(targets, func(o target) bool { return o.address == t.address }) {
			targets = append(targets, t)
		}
	}
	if _, err := c.tlsConfig(""); err != nil {
		return nil, err
	}
	if c.PasswordFile != "" {
		if _, err := c.password(); err != nil {
			return nil, err
		}
	}
	return targets, nil
}

func parseTarget(name string, haveTLSFiles bool) (target, error) {
	if strings.Contains(name, "@") { // not quoted: it may hold a password
		return target{}, errors.New("an etcd endpoint contains '@'; use etcd.username and etcd.password_file instead")
	}
	raw := name
	switch {
	case strings.Contains(name, "://"):
	case haveTLSFiles:
		raw = "https://" + name
	default:
		raw = "http://" + name
	}
	u, err := url.Parse(raw)
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Hostname() == "" ||
		strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" ||
		(strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(u.Host, "[")) {
		return target{}, fmt.Errorf("etcd endpoint %q must look like HOST:2379, [IPV6]:2379 or https://HOST:2379", name)
	}
	port := cmp.Or(u.Port(), "2379")
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return target{}, fmt.Errorf("etcd endpoint %q needs a port from 1 to 65535", name)
	}
	if u.Scheme == "http" && haveTLSFiles {
		return target{}, fmt.Errorf("etcd endpoint %q is plain http although etcd.tls is set; use https://, or remove etcd.tls", name)
	}
	return target{name: name, host: u.Hostname(), address: net.JoinHostPort(u.Hostname(), port), secure: u.Scheme == "https"}, nil
}

func (c Config) tlsConfig(host string) (*tls.Config, error) {
	conf := &tls.Config{ServerName: host, MinVersion: tls.VersionTLS12, NextProtos: []string{"h2"}}
	if c.CA != "" {
		pem, err := readFile("etcd.tls.ca", c.CA, maxPEMBytes)
		if err != nil {
			return nil, err
		}
		conf.RootCAs = x509.NewCertPool()
		if !conf.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("etcd.tls.ca: %s holds no PEM certificate", c.CA)
		}
	}
	if c.Cert != "" {
		cert, err := readFile("etcd.tls.cert", c.Cert, maxPEMBytes)
		if err != nil {
			return nil, err
		}
		key, err := readFile("etcd.tls.key", c.Key, maxPEMBytes)
		if err != nil {
			return nil, err
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("%s and %s are not a certificate and its key: %w", c.Cert, c.Key, err)
		}
		// Always present it, so that etcd says what is wrong with it rather than that there is none.
		conf.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
	return conf, nil
}

func (c Config) password() (string, error) {
	data, err := readFile("etcd.password_file", c.PasswordFile, maxPasswordBytes)
	if err != nil {
		return "", err
	}
	password := strings.TrimRight(string(data), "\r\n")
	if password == "" || !utf8.ValidString(password) {
		return "", fmt.Errorf("etcd.password_file: %s is empty or not UTF-8 text; write the password into it", c.PasswordFile)
	}
	return password, nil
}
