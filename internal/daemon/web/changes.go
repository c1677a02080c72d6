package web

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"baton/internal/control"
)

const (
	apiPrefix    = "/api/"
	servicesPath = "/api/v1/services/"
	maxBodyBytes = 4 << 10
	// maxChanges is how many may be under way. Their connections are never dropped, so it is well under fewestConnections.
	maxChanges = 64
)

// outcome is the body of every answer under /api/. Fields may be added, but none changed.
type outcome struct {
	Result string `json:"result,omitempty"`
	Error  string `json:"error,omitempty"`
}

func (s *Server) serveChange(w http.ResponseWriter, r *http.Request) {
	e, change, refused := s.readChange(w, r)
	if refused != nil {
		h := w.Header()
		h.Set("Connection", "close") // or the server would wait for the rest of the body first
		switch refused.code {
		case http.StatusUnauthorized:
			h.Set("WWW-Authenticate", `Bearer realm="baton"`)
		case http.StatusTooManyRequests:
			h.Set("Retry-After", "1")
		case http.StatusMethodNotAllowed:
			h.Set("Allow", http.MethodPost)
		}
		answer(w, refused.code, outcome{Error: refused.text})
		return
	}
	c := connOf(r)
	c.changing.Store(true)
	defer c.changing.Store(false)
	_ = c.SetWriteDeadline(time.Time{}) // a handover may take minutes
	code, result := s.carryOut(e, change)
	_ = c.SetWriteDeadline(time.Now().Add(writeTimeout))
	answer(w, code, result)
}

func answer(w http.ResponseWriter, code int, o outcome) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	sendJSON(w, o, "")
}

// readChange reads no body until the token is known to be right.
func (s *Server) readChange(w http.ResponseWriter, r *http.Request) (*entry, Change, *refusal) {
	service, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, servicesPath), "/")
	e, refused := s.steered(r, service)
	if refused == nil {
		refused = s.authorize(r, e)
	}
	act, known := actions[name]
	switch {
	case refused != nil:
		return nil, Change{}, refused
	case !known:
		return nil, Change{}, &refusal{http.StatusNotFound, "no such action; there are " + actionNames}
	case r.URL.RawQuery != "":
		return nil, Change{}, &refusal{http.StatusBadRequest, "a change takes nothing in its URL; send a body like " + act.example}
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, tooLong := errors.AsType[*http.MaxBytesError](err); tooLong {
		return nil, Change{}, &refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is larger than the limit of %d KiB", maxBodyBytes>>10)}
	} else if err != nil {
		return nil, Change{}, &refusal{http.StatusBadRequest, fmt.Sprintf("the whole body did not arrive within %v; nothing was changed", readTimeout)}
	}
	change, err := act.parse(body)
	if err != nil {
		return nil, Change{}, &refusal{http.StatusBadRequest, err.Error()}
	}
	change.From = addressOf(connOf(r).RemoteAddr()).String()
	return e, change, nil
}

// steered finds the service that a change is for.
func (s *Server) steered(r *http.Request, name string) (*entry, *refusal) {
	s.mu.Lock()
	e := s.services[name]
	s.mu.Unlock()
	if e != nil {
		return e, nil
	}
	services := s.all()
	switch {
	case !slices.ContainsFunc(services, func(e *entry) bool { return steeringOf(r, e) != steeringOff }):
		return nil, changesOff
	case !strings.HasPrefix(r.URL.Path, servicesPath):
		return nil, &refusal{http.StatusNotFound, "no such route; a change is POST " + servicesPath + "NAME/ACTION"}
	}
	var names []string
	for _, e := range services {
		names = append(names, e.name)
	}
	return nil, &refusal{http.StatusNotFound, "no such service runs here; there are: " + strings.Join(names, ", ")}
}

// carryOut goes on if the client goes away. A client that came by the floating address
// loses its connection to the very move that it asked for, which must not withdraw the move.
func (s *Server) carryOut(e *entry, change Change) (int, outcome) {
	defer s.changes.Add(-1)
	if s.changes.Add(1) > maxChanges {
		return http.StatusTooManyRequests, outcome{Error: fmt.Sprintf("%d changes are under way on this node, which is the limit; try again when one has ended", maxChanges)}
	}
	log := s.log.With("service", e.name, "change", control.Describe(change.Request), "from", change.From)
	var result control.Result
	var err error
	done := make(chan struct{})
	started := s.spawn(func() { // so that Close waits for a withdrawal
		defer close(done)
		log.Info("a change came over HTTP")
		if result, err = e.Steer(s.ctx, change); err != nil {
			log.Info("the change over HTTP did not succeed", "err", err)
		}
	})
	if !started {
		return http.StatusServiceUnavailable, outcome{Error: "baton is stopping here, and nothing was changed; ask another node"}
	}
	<-done
	failure, _ := errors.AsType[control.Error](err)
	switch {
	case err == nil && result.Pending:
		return http.StatusAccepted, outcome{Result: result.Text}
	case err == nil:
		return http.StatusOK, outcome{Result: result.Text}
	case failure.Kind == control.Unconfirmed:
		return http.StatusConflict, outcome{Error: err.Error() + ` (here, "confirm": true)`}
	case failure.Kind == control.Refused:
		return http.StatusConflict, outcome{Error: err.Error()}
	case failure.Kind == control.TimedOut:
		return http.StatusGatewayTimeout, outcome{Error: err.Error()}
	}
	return http.StatusServiceUnavailable, outcome{Error: err.Error()}
}
