package preflight

import (
	"crypto/tls"
	"errors"
	"fmt"
	"os"
	"time"

	"baton/internal/config"
	"baton/internal/sys/bounded"
)

// httpFilesLimit is how long the token and the certificate are waited for. A node can serve without them.
const httpFilesLimit = 5 * time.Second

func (c *checker) httpFiles() {
	h := c.cfg.HTTP
	if h.Listen == "" || h.TokenFile == "" && !h.TLS.IsSet() {
		return
	}
	own := checker{cfg: c.cfg} // a read that hangs keeps it
	err := bounded.Call(httpFilesLimit, func() error {
		if h.TokenFile != "" {
			_, err := config.ReadToken(h.TokenFile)
			own.report("http.token_file", err)
		}
		own.keyPair("http.tls", h.TLS.Cert, h.TLS.Key)
		return nil
	})
	if err != nil {
		c.reportUnless(true, "http.listen", errors.New("the token or the certificate is on a file system that does not answer; keep them on a local disk"))
		return
	}
	c.found = append(c.found, own.found...)
}

// keyPair checks the cert and the key of a section.
func (c *checker) keyPair(section, certFile, keyFile string) {
	cert, haveCert := c.readPEM(section+".cert", certFile)
	key, haveKey := c.readPEM(section+".key", keyFile)
	if haveCert && haveKey {
		if _, err := tls.X509KeyPair(cert, key); err != nil {
			c.report(section+".cert", fmt.Errorf("%s and %s are not a PEM certificate and its unencrypted key: %w", certFile, keyFile, err))
		}
	}
}

func httpWarnings(cfg config.Config) (warnings []string) {
	h := cfg.HTTP
	warn := func(when bool, key, format string, args ...any) {
		if when {
			warnings = append(warnings, cfg.Problem(key, format, args...).String())
		}
	}
	if h.Listen == "" {
		return nil
	}
	if token, err := config.ReadToken(h.TokenFile); err == nil {
		warn(len(token) < config.LongToken, "http.token_file", "a token of under %d characters can be guessed; make one with `openssl rand -hex 32`", config.LongToken)
		info, err := os.Stat(h.TokenFile)
		warn(err == nil && info.Mode().Perm()&0o006 != 0, "http.token_file", "every user of this host can open the file, and then stop the service; use `chmod o= %s`", h.TokenFile)
	}
	if pair, err := tls.LoadX509KeyPair(h.TLS.Cert, h.TLS.Key); err == nil {
		warn(time.Now().After(pair.Leaf.NotAfter), "http.tls.cert", "expired on %s, so clients refuse it; replace the file", pair.Leaf.NotAfter.Format(time.DateOnly))
	}
	return warnings
}
