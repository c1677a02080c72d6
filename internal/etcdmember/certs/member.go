package certs

import (
	"crypto/x509"
	"errors"
	"fmt"

	"baton/internal/config"
)

// CheckMember catches a certificate that is not for this node's member, which only the others would complain of.
// It passes a node that runs no member.
func CheckMember(e config.Etcd, node string) error {
	self, listed := e.Embedded.Member(node)
	if !listed || !e.TLS.IsSet() {
		return nil
	}
	pair, err := load(e.TLS.Cert, e.TLS.Key)
	if err == nil && pair.Leaf.VerifyHostname(self.Host()) != nil {
		err = fmt.Errorf("it was made for %q, and lacks that address", pair.Leaf.Subject.CommonName)
	}
	if err != nil {
		return fmt.Errorf("%s does not serve for %s: %w; install the files that `baton certs %s` makes", e.TLS.Cert, self.Host(), err, node)
	}
	return nil
}

// CheckIssuer catches a certificate that embedded etcd would refuse, since it has expired or is from another CA.
func CheckIssuer(files config.TLS) error {
	pair, err := load(files.Cert, files.Key)
	ca, caErr := config.ReadFile(files.CA, maxPEMBytes)
	if err := errors.Join(err, caErr); err != nil {
		return err
	}
	options := x509.VerifyOptions{Roots: x509.NewCertPool(), Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	options.Roots.AppendCertsFromPEM(ca)
	for _, der := range pair.Certificate[1:] {
		if intermediate, err := x509.ParseCertificate(der); err == nil {
			options.Intermediates.AddCert(intermediate)
		}
	}
	if _, err := pair.Leaf.Verify(options); err != nil {
		return fmt.Errorf("etcd would refuse %s, going by %s: %w; renew it with `baton certs`, from the folder that has the cluster's CA", files.Cert, files.CA, err)
	}
	return nil
}
