package web

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/sys/clock"
)

// refusal is an answer that ends a request before it reaches the group.
type refusal struct {
	code int
	text string
}

// steering says whether a connection may make changes to a service.
type steering string

const (
	steeringOff      steering = "off"
	steeringNeedsTLS steering = "needs_tls"
	steeringOn       steering = "on"
)

func steeringOf(r *http.Request, e *entry) steering {
	switch {
	case e.Config().HTTP.TokenFile == "":
		return steeringOff
	case !connOf(r).private():
		return steeringNeedsTLS
	}
	return steeringOn
}

var (
	changesOff  = &refusal{http.StatusMethodNotAllowed, "changes over HTTP are off; set http.token_file, or use the baton command"}
	wrongToken  = &refusal{http.StatusUnauthorized, "the token is wrong; it is in this node's http.token_file"}
	manyGuesses = &refusal{http.StatusTooManyRequests, "too many wrong tokens have come from your address; check the token, and try again in a second"}
)

// authorize returns nil if the request may change the service.
func (s *Server) authorize(r *http.Request, e *entry) *refusal {
	switch steeringOf(r, e) {
	case steeringOff:
		return changesOff
	case steeringNeedsTLS:
		return &refusal{http.StatusForbidden, "off loopback, changes need TLS; use https://. If you have just sent the token, it crossed the network in the clear: replace it"}
	case steeringOn:
	}
	if r.Method != http.MethodPost {
		return &refusal{http.StatusMethodNotAllowed, "a change is a POST"}
	}
	if refused := s.fromElsewhere(r); refused != nil {
		return refused
	}
	return s.checkToken(r, e)
}

// fromElsewhere refuses what another site's page has a browser send. That page has no token, but could guess from the operator's address.
func (s *Server) fromElsewhere(r *http.Request) *refusal {
	if new(http.CrossOriginProtection).Check(r) != nil {
		return &refusal{http.StatusForbidden, "another site's page may not make changes; use this node's own page"}
	}
	// A site can point its own name at this host (DNS rebinding), and the browser then takes us for that site.
	host := (&url.URL{Host: r.Host}).Hostname()
	if _, err := netip.ParseAddr(host); err == nil || host == "" || config.IsLoopback(host) {
		return nil
	}
	if connOf(r).secure.Load() == nil {
		return &refusal{http.StatusForbidden, "without TLS, the Host header of a change must be localhost or an address; use that in the URL, or in your proxy"}
	}
	if r.Header.Get("Origin") == "" { // no browser
		return nil
	}
	if c := s.certificateFor(host); c == nil || c.Leaf.VerifyHostname(host) != nil {
		return &refusal{http.StatusForbidden, "the page was opened by a name that http.tls.cert lacks; use one that it has, or the node's address"}
	}
	return nil
}

func (s *Server) checkToken(r *http.Request, e *entry) *refusal {
	scheme, given, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if given = strings.TrimSpace(given); given == "" || !strings.EqualFold(scheme, "Bearer") {
		return &refusal{http.StatusUnauthorized, "send the token in a header: Authorization: Bearer TOKEN"}
	}
	token, err := e.token(r)
	if errors.Is(err, context.Canceled) { // no fault of the file's
		return &refusal{http.StatusBadRequest, "the connection was closed before the token was checked; nothing was changed"}
	} else if err != nil {
		s.tokenFaults.Do(func() {
			s.log.Warn("changes over HTTP are refused until http.token_file is mended", "service", e.name, "err", err)
		})
		return &refusal{http.StatusMethodNotAllowed, "changes over HTTP are off, because http.token_file cannot be used; this node's log says why"}
	}
	// By digest, so that the time does not show the token's length either.
	got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token))
	right := subtle.ConstantTimeCompare(got[:], want[:]) == 1
	// A long token cannot be guessed, so it never waits behind a stranger who shares its address, as on loopback or behind a proxy.
	if right && len(token) >= config.LongToken {
		return nil
	}
	c := connOf(r)
	wait, ok := s.attempts.take(c.source, time.Now())
	if !ok || wait > 0 && !clock.Sleep(r.Context(), wait) {
		return manyGuesses
	}
	if right {
		s.attempts.refund(c.source)
		return nil
	}
	s.wrongTokens.Do(func() {
		s.log.Warn("refused a wrong token over HTTP; this is logged once a minute at most", "service", e.name, "from", addressOf(c.RemoteAddr()))
	})
	if wait > 0 {
		return manyGuesses
	}
	return wrongToken
}

// token is read for each request, so a token that is replaced or deleted is dead at once.
func (e *entry) token(r *http.Request) (string, error) {
	var token string
	err := e.tokenDisk.Do(r.Context(), fileLimit, func() (err error) {
		token, err = config.ReadToken(e.Config().HTTP.TokenFile)
		return err
	})
	if err != nil {
		return "", err
	}
	return token, nil
}
