// Package certs makes a CA and the nodes' certificates for embedded etcd. It never overwrites a file.
package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"time"

	"baton/internal/config"
)

// An expired certificate stops etcd, and nothing renews these by itself, so they last long.
const (
	caYears, nodeYears = 20, 5
	backdating         = 24 * time.Hour // for hosts whose clocks are behind
	maxPEMBytes        = 1 << 20
)

// The CA's files. No node's folder can clash with them: no name starts with an underscore.
const (
	CACert = "_ca.pem"
	CAKey  = "_ca.key"
)

// Authority is a CA in a folder, which also holds a folder for each node.
type Authority struct {
	dir  string
	pair tls.Certificate
}

// Open reads the CA in dir, or makes one if dir is missing or empty.
func Open(dir, service string) (a *Authority, made bool, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	if made = len(entries) == 0; made {
		cert, key, err := sign(&x509.Certificate{
			Subject: pkix.Name{CommonName: "baton CA for " + service}, NotAfter: time.Now().AddDate(caYears, 0, 0),
			IsCA: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}, nil)
		if err == nil {
			err = create(dir, file{CAKey, key, 0o600}, file{CACert, cert, 0o644})
		}
		if err != nil {
			return nil, false, err
		}
	}
	a = &Authority{dir: dir}
	if a.pair, err = load(filepath.Join(dir, CACert), filepath.Join(dir, CAKey)); err != nil {
		return nil, false, fmt.Errorf("%s holds no usable CA (%w); restore %s and %s, or name an empty folder with --dir to make a new CA", dir, err, CACert, CAKey)
	}
	if !a.pair.Leaf.IsCA || time.Now().After(a.pair.Leaf.NotAfter) {
		return nil, false, fmt.Errorf("%s has expired or is no CA; name an empty folder with --dir to make a new one", filepath.Join(dir, CACert))
	}
	return a, made, nil
}

// Issue fills the node's folder with the three files, unless it has a certificate or a key, and
// returns when its certificate expires. host is empty for a mere client.
func (a *Authority) Issue(node, host string, names config.TLS) (expires time.Time, made bool, err error) {
	dir := filepath.Join(a.dir, node)
	if isMissing(filepath.Join(dir, names.Cert)) && isMissing(filepath.Join(dir, names.Key)) {
		if err := a.issue(dir, node, host, names); err != nil {
			return time.Time{}, false, err
		}
		made = true
	}
	pair, err := load(filepath.Join(dir, names.Cert), filepath.Join(dir, names.Key))
	if err == nil {
		roots := x509.NewCertPool()
		roots.AddCert(a.pair.Leaf)
		_, err = pair.Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: host, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}})
	}
	if err != nil {
		return time.Time{}, false, fmt.Errorf("the certificate in %s does not suit %s (%w); move it away with its key, and run this again", dir, node, err)
	}
	return pair.Leaf.NotAfter, made, nil
}

func (a *Authority) issue(dir, node, host string, names config.TLS) error {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: node}, NotAfter: time.Now().AddDate(nodeYears, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	}
	if template.NotAfter.After(a.pair.Leaf.NotAfter) {
		template.NotAfter = a.pair.Leaf.NotAfter
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else if host != "" {
		template.DNSNames = []string{host}
	}
	if host != "" {
		template.ExtKeyUsage = append(template.ExtKeyUsage, x509.ExtKeyUsageServerAuth)
	}
	cert, key, err := sign(template, &a.pair)
	if err != nil {
		return err
	}
	files := []file{{names.Key, key, 0o600}, {names.Cert, cert, 0o644}}
	if isMissing(filepath.Join(dir, names.CA)) {
		files = append(files, file{names.CA, encodeCert(a.pair.Leaf.Raw), 0o644})
	}
	return create(dir, files...)
}

func isMissing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// HasAuthority reports whether dir has either of a CA's files.
func HasAuthority(dir string) bool {
	return !isMissing(filepath.Join(dir, CACert)) || !isMissing(filepath.Join(dir, CAKey))
}

// sign makes a key and its certificate, in PEM. Without a ca, it is self-signed.
func sign(template *x509.Certificate, ca *tls.Certificate) (cert, key []byte, err error) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template.NotBefore, template.BasicConstraintsValid = time.Now().Add(-backdating), true
	parent, signer := template, crypto.PrivateKey(private)
	if ca != nil {
		parent, signer = ca.Leaf, ca.PrivateKey
	}
	if cert, err = x509.CreateCertificate(rand.Reader, template, parent, &private.PublicKey, signer); err != nil {
		return nil, nil, err
	}
	key, err = x509.MarshalPKCS8PrivateKey(private)
	return encodeCert(cert), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), err
}

func encodeCert(der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

func load(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := config.ReadFile(certFile, maxPEMBytes)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("%s: %w", filepath.Base(certFile), err)
	}
	key, err := config.ReadFile(keyFile, maxPEMBytes)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("%s: %w", filepath.Base(keyFile), err)
	}
	return tls.X509KeyPair(cert, key)
}

type file struct {
	name string
	text []byte
	mode fs.FileMode
}

func create(dir string, files ...file) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	for _, f := range files {
		out, err := os.OpenFile(filepath.Join(dir, f.name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, f.mode)
		if err != nil {
			return err
		}
		_, err = out.Write(f.text)
		if err := errors.Join(err, out.Sync(), out.Close()); err != nil {
			return err
		}
	}
	return nil
}
