package config

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
)

const (
	// MaxTokenBytes is the largest http.token_file.
	MaxTokenBytes = 4 << 10
	// LongToken is the length from which a random token cannot be guessed at any rate of attempts.
	LongToken = 16
)

// HTTP configures the page and the routes, which are off while Listen is empty.
type HTTP struct {
	Listen string `json:"listen,omitempty"`
	// TokenFile turns on changes over HTTP.
	TokenFile string  `json:"token_file,omitempty"`
	TLS       KeyPair `json:"tls,omitzero"`
}

// KeyPair names the PEM files of a server's certificate and its key.
type KeyPair struct {
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
}

// IsSet reports whether any file is named.
func (p KeyPair) IsSet() bool { return p != KeyPair{} }

// IsLoopback reports whether a host, with no port, is this one for certain. No name server is believed.
func IsLoopback(host string) bool {
	ip, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && ip.IsLoopback()
}

func (v *validator) http() {
	h := v.HTTP
	v.refuse(h.TLS.Cert != "" && h.TLS.Key == "", "http.tls.cert", "needs http.tls.key; if one file holds both, name it twice")
	v.refuse(h.TLS.Key != "" && h.TLS.Cert == "", "http.tls.key", "needs http.tls.cert")
	if host, port, err := net.SplitHostPort(h.Listen); err == nil && h.TokenFile != "" {
		v.refuse(!IsLoopback(host) && !h.TLS.IsSet(), "http.token_file",
			"without TLS the token would cross the network in the clear; set http.tls.cert and http.tls.key, or listen on loopback: 127.0.0.1:%.5s", port)
	}
}

// ReadToken returns the token in a file. Its errors quote neither the text nor the path, which may be the token by mistake.
func ReadToken(path string) (string, error) {
	const remedy = "write a token into it with `openssl rand -hex 32`"
	data, err := ReadFile(path, MaxTokenBytes)
	if err != nil {
		return "", fmt.Errorf("cannot read the file: %w", err)
	}
	text, err := toUTF8(data)
	token := strings.TrimSpace(text)
	switch {
	case err != nil:
		return "", err
	case token == "":
		return "", errors.New("the file is empty; " + remedy)
	case strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return "", errors.New("the file must hold one word of printable ASCII, and nothing else; " + remedy)
	}
	return token, nil
}
