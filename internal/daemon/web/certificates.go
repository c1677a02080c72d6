package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"baton/internal/config"
	"baton/internal/sys/bounded"
)

const (
	maxPEMBytes = 1 << 20
	// fileLimit is how long a file system has to deliver the token or the certificate.
	fileLimit = 2 * time.Second
)

// certificate is the last good contents of a pair of files. They are read at each handshake, and
// parsed when they have changed. A pair that is half replaced, or on a hung disk, leaves the old one in use.
type certificate struct {
	files config.KeyPair
	disk  bounded.Lane
	text  [2]string // as last parsed; belongs to the lane

	mu    sync.Mutex
	good  *tls.Certificate
	fault string // as last logged
}

func (c *certificate) read() error {
	cert, err := config.ReadFile(c.files.Cert, maxPEMBytes)
	if err != nil {
		return fmt.Errorf("http.tls.cert: %w", err)
	}
	key, err := config.ReadFile(c.files.Key, maxPEMBytes)
	if err != nil {
		return fmt.Errorf("http.tls.key: %w", err)
	}
	text := [2]string{string(cert), string(key)}
	if text == c.text && text[0] != "" {
		return nil
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return err
	}
	c.text = text
	c.mu.Lock()
	defer c.mu.Unlock()
	c.good = &pair
	return nil
}

// certificateIn returns nil if the files have never been good.
func (s *Server) certificateIn(files config.KeyPair) *tls.Certificate {
	found, _ := s.certificates.LoadOrStore(files, &certificate{files: files})
	c := found.(*certificate)
	err := c.disk.Do(s.ctx, fileLimit, c.read)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err == nil:
		c.fault = ""
	case err.Error() != c.fault && !errors.Is(err, context.Canceled):
		c.fault = err.Error()
		s.log.Warn("cannot read the HTTP certificate again, so the last good one stays in use; mend its files", "cert", files.Cert, "key", files.Key, "err", err)
	}
	return c.good
}

// certificateFor returns a certificate that has the name, or else that of the first service with one. It may be nil.
func (s *Server) certificateFor(name string) (first *tls.Certificate) {
	var tried []config.KeyPair
	for _, e := range s.all() {
		files := e.Config().HTTP.TLS
		if !files.IsSet() || slices.Contains(tried, files) {
			continue
		}
		tried = append(tried, files)
		c := s.certificateIn(files)
		if c != nil && c.Leaf.VerifyHostname(name) == nil {
			return c
		}
		first = cmp.Or(first, c)
	}
	return first
}

func (s *Server) tlsConfig() *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS12,
		SessionTicketsDisabled: true, // a resumed session would outlive its certificate
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if c := s.certificateFor(cmp.Or(hello.ServerName, addressOf(hello.Conn.LocalAddr()).String())); c != nil {
				return c, nil
			}
			return nil, errors.New("there is no http.tls.cert")
		},
	}
}
