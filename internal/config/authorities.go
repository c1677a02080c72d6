package config

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// margins are what pasting or joining files leaves before a line's text.
var margins = regexp.MustCompile(`(?m)^[ \t]+|\x{feff}`)

// Authorities reads the text of a check's ca file. Its errors follow the file's name, and quote nothing of it.
func Authorities(data []byte) (*x509.CertPool, error) {
	text, err := toUTF8(data)
	if err != nil {
		return nil, fmt.Errorf("is not text: %w", err)
	}
	const begin = "-----BEGIN CERTIFICATE-----"
	blocks := strings.Split(margins.ReplaceAllString(text, ""), begin)[1:]
	if len(blocks) == 0 {
		return nil, errors.New("holds no certificate in PEM form; name the CA's certificate, and convert DER with `openssl x509 -inform der`")
	}
	pool := x509.NewCertPool()
	var fault error
	for i, text := range blocks {
		block, _ := pem.Decode([]byte(begin + text))
		if block == nil {
			return nil, fmt.Errorf("has a damaged or unfinished certificate, number %d; copy it again", i+1)
		}
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			pool.AddCert(certificate)
		} else {
			fault = err // public bundles hold a few that Go refuses
		}
	}
	if pool.Equal(x509.NewCertPool()) {
		return nil, fmt.Errorf("holds no usable certificate: %w", fault)
	}
	return pool, nil
}
