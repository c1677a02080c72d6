package web

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"baton/internal/core"
)

func TestAClientThatLeavesIsNotBlamedOnTheTokenFile(t *testing.T) {
	s := steer(t)
	e := &entry{name: "db", Service: s}
	left, cancel := context.WithCancel(t.Context())
	cancel()
	// Another request's read is under way, so this one has to wait.
	_ = e.tokenDisk.Do(left, core.Never, func() error { <-t.Context().Done(); return nil })
	r := httptest.NewRequestWithContext(left, http.MethodPost, pausePath, nil)
	r.Header.Set("Authorization", "Bearer "+goodToken)
	if refused := s.server.checkToken(r, e); refused == nil || strings.Contains(refused.text+s.logged(), "token_file") {
		t.Errorf("got %v, and the log %q", refused, s.logged())
	}
}
