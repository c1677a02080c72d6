package web

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"baton/internal/config"
	"baton/internal/record"
	"baton/internal/status"
)

const (
	// With more than maxCards services, the page shows in full only the one that is asked for.
	maxCards        = 8
	timelineLength  = 20
	maxHistoryReads = 4
	historyTimeout  = 3 * time.Second
	historyRetry    = 5 * time.Second
)

// overview is one service as the page takes it. Unlike /status, it may change between releases.
type overview struct {
	status.Report
	// Deadman is the full length of a countdown, in seconds.
	Deadman      float64  `json:"deadman"`
	Terms        []span   `json:"terms"` // newest first
	HistoryError string   `json:"history_error"`
	Steering     steering `json:"steering"`
	// File is for the -c of a command. It is empty if none is needed.
	File string `json:"file"`
}

// span is one term on the timeline.
type span struct {
	Number  uint64           `json:"number"`
	Node    string           `json:"node"`
	State   record.TermState `json:"state"`
	Served  bool             `json:"served"`
	Began   string           `json:"began"`
	Ended   string           `json:"ended"`
	Gap     float64          `json:"gap"`
	BeganAt time.Time        `json:"began_at,omitzero"`
	EndedAt time.Time        `json:"ended_at,omitzero"`
}

func spanOf(t *record.Term) span {
	return span{
		Number: t.Number, Node: t.Holder.Node, State: t.State, Served: t.Story.Served || t.Serving,
		Began: t.Story.Began, Ended: t.Story.Ended, Gap: t.Story.Gap.Seconds(), BeganAt: t.Story.BeganAt, EndedAt: t.Story.EndedAt,
	}
}

// history caches the terms before one. They never change, so viewers cost etcd one read a term.
type history struct {
	before  uint64
	spans   []span
	err     string
	reading bool
	retryAt time.Time
}

func (s *Server) serveOverview(w http.ResponseWriter, r *http.Request) {
	list, services := []overview{}, s.all()
	if len(services) > maxCards {
		name := r.URL.Query().Get("service")
		services = slices.DeleteFunc(services, func(e *entry) bool { return e.name != name })
	}
	for _, e := range services {
		report, l := e.reportAndView(r.Context())
		o := overview{Report: report, Deadman: e.Config().Health.Deadman.Seconds(), Terms: []span{}, Steering: steeringOf(r, e)}
		if file := e.Config().File; file != config.DefaultFile {
			o.File = file
		}
		if l.Records != nil && l.Records.Term != nil {
			h := s.historyBefore(e, l.Records.Term.Number)
			o.Terms, o.HistoryError = append([]span{spanOf(l.Records.Term)}, h.spans...), h.err
		}
		list = append(list, o)
	}
	sendJSON(w, list, "")
}

// historyBefore returns what is cached and, if that is behind, has it read for
// a later request: the page matters most when etcd is slow.
func (s *Server) historyBefore(e *entry, term uint64) history {
	e.mu.Lock()
	defer e.mu.Unlock()
	h := &e.history
	if h.before != term && !h.reading && !time.Now().Before(h.retryAt) {
		h.reading = true
		s.spawn(func() { s.readHistory(e, term) })
	}
	if h.before > term { // etcd was restored
		return history{}
	}
	return *h
}

func (s *Server) readHistory(e *entry, before uint64) {
	s.historyReads <- struct{}{}
	ctx, cancel := context.WithTimeout(s.ctx, historyTimeout)
	terms, err := e.History(ctx)
	cancel()
	<-s.historyReads

	terms = slices.DeleteFunc(terms, func(t record.Term) bool { return t.Number >= before })
	slices.SortFunc(terms, func(a, b record.Term) int { return cmp.Compare(b.Number, a.Number) })
	next := history{before: before}
	for i := range min(len(terms), timelineLength-1) {
		next.spans = append(next.spans, spanOf(&terms[i]))
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if err != nil {
		next = history{before: e.history.before, spans: e.history.spans, err: err.Error(), retryAt: time.Now().Add(historyRetry)}
	}
	e.history = next
}
