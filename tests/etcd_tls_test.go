package tests

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"baton/tests/harness"
)

// issueCertificate makes a certificate signed by ca, or a CA if ca is nil.
func issueCertificate(g *harness.Group, ca *tls.Certificate, name string, ips ...net.IP) *tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	g.Must(err)
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, IPAddresses: ips, IsCA: ca == nil, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, &key.PublicKey, ca.PrivateKey)
	g.Must(err)
	leaf, err := x509.ParseCertificate(der)
	g.Must(err)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

// mountCertificate writes the files into a new folder and points link at it, as Kubernetes updates a secret.
func mountCertificate(g *harness.Group, link string, ca, own *tls.Certificate) {
	dir, err := os.MkdirTemp(g.Dir, "secret")
	g.Must(err)
	key, err := x509.MarshalPKCS8PrivateKey(own.PrivateKey)
	g.Must(err)
	write := func(name, kind string, der []byte) error {
		return os.WriteFile(filepath.Join(dir, name), pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600)
	}
	g.Must(write("ca", "CERTIFICATE", ca.Leaf.Raw), write("cert", "CERTIFICATE", own.Leaf.Raw), write("key", "PRIVATE KEY", key),
		os.Symlink(dir, link+".new"), os.Rename(link+".new", link))
}

// serveEtcdOverTLS puts TLS in front of the first etcd member, for clients
// certified by clientCA. stop breaks all its connections.
func serveEtcdOverTLS(t *testing.T, g *harness.Group, address string, own, clientCA *tls.Certificate) (stop func()) {
	member := g.Etcd.Members[0]
	config := &tls.Config{
		Certificates: []tls.Certificate{*own}, NextProtos: []string{"h2"},
		ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: x509.NewCertPool(),
	}
	config.ClientCAs.AddCert(clientCA.Leaf)
	listener, err := member.Host.Listen(address)
	g.Must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var relays sync.WaitGroup
	relay := func(to, from net.Conn) {
		defer context.AfterFunc(ctx, func() { _ = from.Close() })()
		_, _ = io.Copy(to, from)
		_ = to.Close()
	}
	relays.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			back, err := member.Host.Dial(ctx, "tcp", member.Endpoint)
			if err != nil {
				_ = conn.Close()
				continue
			}
			front := tls.Server(conn, config)
			relays.Go(func() { relay(back, front) })
			relays.Go(func() { relay(front, back) })
		}
	})
	stop = func() { _ = listener.Close(); cancel(); relays.Wait() }
	t.Cleanup(stop)
	return stop
}

func TestEtcdClientCertificateIsSwappedWithNoRestart(t *testing.T) {
	t.Parallel()
	g := harness.New(t, harness.Options{Nodes: 2, Manual: true, Settings: leaseRuleOnly()})
	ip, secret := g.Etcd.Members[0].Host.IP4, filepath.Join(g.Dir, "tls")
	address := ip.String() + ":2479"
	g.Set(harness.Settings{
		"etcd.endpoints": "https://" + address,
		"etcd.tls.ca":    secret + "/ca", "etcd.tls.cert": secret + "/cert", "etcd.tls.key": secret + "/key",
	})
	ca, nextCA := issueCertificate(g, nil, "first CA"), issueCertificate(g, nil, "second CA")
	server := issueCertificate(g, ca, "etcd", ip.AsSlice())
	mountCertificate(g, secret, ca, issueCertificate(g, ca, "baton"))
	stop := serveEtcdOverTLS(t, g, address, server, ca)
	g.Start()
	active := g.WaitSteady()

	g.Undisturbed(harness.LeaseTTL*3/2, func() {
		mountCertificate(g, secret, ca, issueCertificate(g, nextCA, "baton"))
		stop()
		serveEtcdOverTLS(t, g, address, server, nextCA) // the old certificate is now refused
	})
	wantCleanHandover(t, g, active)
}

func TestEtcdCertificateOnAHungFileSystem(t *testing.T) {
	t.Parallel()
	harness.NeedHungFolders(t)
	g := harness.New(t, harness.Options{Nodes: 1, Manual: true, Settings: leaseRuleOnly()})
	ip, folder := g.Etcd.Members[0].Host.IP4, filepath.Join(g.Dir, "secrets")
	address, secret := ip.String()+":2479", folder+"/tls"
	g.Must(os.Mkdir(folder, 0o755))
	g.Set(harness.Settings{
		"etcd.endpoints": "https://" + address,
		"etcd.tls.ca":    secret + "/ca", "etcd.tls.cert": secret + "/cert", "etcd.tls.key": secret + "/key",
	})
	ca := issueCertificate(g, nil, "CA")
	server := issueCertificate(g, ca, "etcd", ip.AsSlice())
	mountCertificate(g, secret, ca, issueCertificate(g, ca, "baton"))
	stop := serveEtcdOverTLS(t, g, address, server, ca)
	g.Start()
	a := g.WaitSteady()

	release := g.Hang(folder)
	stop()
	serveEtcdOverTLS(t, g, address, server, ca)
	g.WaitHook(a, harness.BecomeStandby, 1)
	g.WaitLog(a, "was not read within")
	release()
	g.WaitActive(a)
}
