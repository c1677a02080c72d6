package web

import (
	"cmp"
	"embed"
	"encoding/json"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"strings"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/status"
	"baton/internal/sys/clock"
)

//go:embed page
var page embed.FS

// policy lets the page load only its own files. Trusted Types make the browser refuse any string as markup.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

func (s *Server) routes() http.Handler {
	routes := map[string]http.HandlerFunc{
		"/active":  s.forOne(serveActive),
		"/standby": s.forOne(s.serveStandby),
		"/status":  s.forOne(serveStatus),
		"/healthz": s.serveHealth,
		// A compressor would cost more memory than the rest of the server.
		"/metrics":  promhttp.HandlerFor(s.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8, DisableCompression: true}).ServeHTTP,
		"/overview": s.serveOverview,
		"/pool":     s.servePool,
		"/":         file("index.html", "text/html"),
		"/page.css": file("page.css", "text/css"),
		"/icon.svg": file("icon.svg", "image/svg+xml"),
	}
	scripts, _ := fs.Glob(page, "page/*.js") // the pattern is good
	for _, script := range scripts {
		routes["/"+path.Base(script)] = file(path.Base(script), "text/javascript")
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Cache-Control", "no-store")
		h.Set("Content-Security-Policy", policy)
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("X-Frame-Options", "DENY")
		if s.listener.crowded() {
			h.Set("Connection", "close")
		}
		switch route := routes[r.URL.Path]; {
		case strings.HasPrefix(r.URL.Path, apiPrefix):
			s.serveChange(w, r)
		case r.Method != http.MethodGet && r.Method != http.MethodHead && r.Method != http.MethodOptions:
			h.Set("Allow", "GET, HEAD, OPTIONS")
			say(w, http.StatusMethodNotAllowed, "these routes are read-only; use the baton command to change things")
		case r.ContentLength != 0:
			h.Set("Connection", "close")
			say(w, http.StatusRequestEntityTooLarge, "these routes take no request body")
		case route == nil:
			say(w, http.StatusNotFound, "no such route; there are /, /active, /standby, /healthz, /status and /metrics")
		case r.URL.Path == "/" && r.Method == http.MethodOptions:
			// A bare `option httpchk` asks this, and a 200 would send traffic to every node.
			s.forOne(serveActive)(w, r)
		default:
			route(w, r)
		}
	})
}

func say(w http.ResponseWriter, code int, text string) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.WriteHeader(code)
	fmt.Fprintln(w, text)
}

func sendJSON[T any](w http.ResponseWriter, value T, indent string) {
	w.Header().Set("Content-Type", "application/json")
	out := json.NewEncoder(w)
	out.SetIndent("", indent)
	_ = out.Encode(value) // the client has gone
}

func file(name, contentType string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		content, err := page.ReadFile("page/" + name)
		if err != nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Content-Type", contentType+"; charset=utf-8")
		_, _ = w.Write(content) // the client has gone
	}
}

// forOne finds the service that ?service= names, or the only one.
func (s *Server) forOne(serve func(http.ResponseWriter, *http.Request, *entry)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		name := r.URL.Query().Get("service")
		s.mu.Lock()
		e := s.services[name]
		if name == "" && len(s.services) == 1 {
			for _, e = range s.services {
			}
		}
		s.mu.Unlock()
		if e != nil {
			serve(w, r, e)
			return
		}
		var names []string
		for _, e := range s.all() {
			names = append(names, e.name)
		}
		if len(names) == 0 {
			say(w, http.StatusServiceUnavailable, "no service is running here")
			return
		}
		say(w, http.StatusNotFound, "give ?service=NAME, with one of the services that run here: "+strings.Join(names, ", "))
	}
}

func serveActive(w http.ResponseWriter, _ *http.Request, e *entry) {
	switch l := e.Local(); {
	case status.Serving(l, clock.Now()):
		say(w, http.StatusOK, "active")
	case l.Role == core.RoleActive && l.Closed:
		say(w, http.StatusServiceUnavailable, "not serving: it keeps clients away from its restarted service until the standbys are in sync again")
	case l.Role == core.RoleActive:
		say(w, http.StatusServiceUnavailable, "not active: its deadline has passed")
	default:
		say(w, http.StatusServiceUnavailable, "not active: its role is "+string(l.Role))
	}
}

func (s *Server) serveStandby(w http.ResponseWriter, r *http.Request, e *entry) {
	behind, err := tooFarBehind(r, e.Database())
	if err != nil {
		say(w, http.StatusBadRequest, err.Error())
		return
	}
	// A standby has no deadline, so only its loop can show that the role is current.
	why := "its loop is stalled"
	if len(s.stalled(r.Context(), e)) == 0 {
		why = cmp.Or(notStandby(e.Local(), clock.Now()), behind)
	}
	if why != "" {
		say(w, http.StatusServiceUnavailable, "not a fit standby: "+why)
		return
	}
	say(w, http.StatusOK, "standby")
}

// notStandby says why a node should get no traffic as a standby, or "".
func notStandby(l core.Local, now core.Time) string {
	switch m := &l.Member; {
	case l.Role != core.RoleStandby:
		return "its role is " + string(l.Role)
	case m.WitnessOnly:
		return "it is witness_only"
	case m.Standby != record.Fit || now >= l.StandbyUntil:
		return "its health check as standby is not passing"
	case m.Obstacle == record.Leaving || m.Obstacle == record.Demoting:
		return "it is " + string(m.Obstacle)
	case l.Records != nil && l.Records.Control.Drains(m.Node):
		return "it is in maintenance"
	}
	return ""
}

func (s *Server) serveHealth(w http.ResponseWriter, r *http.Request) {
	if names := s.stalled(r.Context(), s.all()...); len(names) > 0 {
		say(w, http.StatusServiceUnavailable, fmt.Sprintf("no progress in %v on %s; restart baton", patience, strings.Join(names, ", ")))
		return
	}
	say(w, http.StatusOK, "ok")
}

func serveStatus(w http.ResponseWriter, r *http.Request, e *entry) {
	sendJSON(w, e.report(r.Context()), "  ")
}
