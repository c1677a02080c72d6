package lease

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"baton/lease/embedded"
)

type identity struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// issue makes a certificate signed by ca, or a CA if ca is nil.
func issue(t *testing.T, ca *identity, name string, ips ...net.IP) *identity {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: ips, IsCA: ca == nil, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	if ca == nil {
		ca = &identity{template, key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.cert, &key.PublicKey, ca.key)
	must(t, err)
	cert, err := x509.ParseCertificate(der)
	must(t, err)
	return &identity{cert, key}
}

// install puts the three files into dir, in place of any earlier ones.
func install(t *testing.T, dir string, ca, own *identity) *embedded.TLS {
	key, err := x509.MarshalPKCS8PrivateKey(own.key)
	must(t, err)
	write := func(name, kind string, der []byte) string {
		return swap(t, filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return &embedded.TLS{CA: write("ca", "CERTIFICATE", ca.cert.Raw), Cert: write("cert", "CERTIFICATE", own.cert.Raw), Key: write("key", "PRIVATE KEY", key)}
}

func testTLS(t *testing.T, start starter) {
	ca, serverDir, clientDir := issue(t, nil, "first CA"), t.TempDir(), t.TempDir()
	var ip net.IP
	cluster := newCluster(t, start, 1, func(cfg *embedded.Config) {
		cfg.ClientURL = strings.Replace(cfg.ClientURL, "http:", "https:", 1)
		u, err := url.Parse(cfg.ClientURL)
		must(t, err)
		ip = net.ParseIP(u.Hostname())
		cfg.TLS = install(t, serverDir, ca, issue(t, ca, "etcd", ip))
	})
	files := install(t, clientDir, ca, issue(t, ca, "baton"))
	c := newClient(t, Config{Endpoints: cluster.urls(), CA: files.CA, Cert: files.Cert, Key: files.Key})
	create(t, c, "/baton/1")
	fails := func(c *Client, words string) {
		t.Helper()
		eventually(t, "a call fails with "+words, func() bool {
			_, err := try(t, c, Get("/baton/1"))
			return errors.Is(err, errTLS) && strings.Contains(err.Error(), words)
		})
	}
	fails(newClient(t, Config{Endpoints: cluster.urls(), CA: files.CA}), "etcd refused this client")
	otherName := newProxy(t, strings.TrimPrefix(cluster.urls()[0], "https://")).address
	fails(newClient(t, Config{Endpoints: []string{otherName}, CA: files.CA, Cert: files.Cert, Key: files.Key}), "not 127.0.0.1")

	// The certificate's common name is the user.
	enableAuth(t, c, "unused")
	create(t, c, "/baton/2")
	_, err := try(t, c, Get("/other"))
	wantError(t, err, ErrPermission)

	next := issue(t, nil, "second CA")
	cluster.kill(0)
	install(t, serverDir, next, issue(t, next, "etcd", ip))
	cluster.start(0)
	fails(c, "unknown authority")
	install(t, clientDir, next, issue(t, ca, "baton"))
	fails(c, "etcd refused this client")
	install(t, clientDir, next, issue(t, next, "baton"))
	awaitUsable(t, c)
	create(t, c, "/baton/3")
}
