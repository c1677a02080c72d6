package etcdmember

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"sync"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.uber.org/zap"
)

const (
	// rosterPath is where etcd lists its members on the peer port, with or without a majority.
	rosterPath = "/members"
	// emptyHeader marks the answer of a member that has no data, and lists what its file says.
	emptyHeader    = "X-Baton-Empty"
	maxRosterBytes = 64 << 10
)

// slot is one entry of a roster, in etcd's own JSON.
type slot struct {
	Name       string   `json:"name,omitempty"` // empty from `baton etcd replace` until the member starts
	PeerURLs   []string `json:"peerURLs"`
	ClientURLs []string `json:"clientURLs,omitempty"` // set once the member has served
}

// answer is what another member says of the cluster.
type answer struct {
	node  string
	err   error
	empty bool
	slots []slot
}

func (s spec) tlsFiles() transport.TLSInfo {
	files := s.Etcd.TLS
	return transport.TLSInfo{TrustedCAFile: files.CA, CertFile: files.Cert, KeyFile: files.Key, ClientCertAuth: true, Logger: zap.NewNop()}
}

// askAll asks the given members, by node name and peer URL. Answers arrive as they come.
func (s spec) askAll(ctx context.Context, peers map[string]string) <-chan answer {
	answers := make(chan answer, len(peers))
	var asking sync.WaitGroup
	for node, peerURL := range peers {
		asking.Go(func() {
			a := answer{node: node}
			a.slots, a.empty, a.err = s.ask(ctx, peerURL)
			answers <- a
		})
	}
	go func() { asking.Wait(); close(answers) }()
	return answers
}

func (s spec) ask(ctx context.Context, peerURL string) (slots []slot, empty bool, err error) {
	route := &http.Transport{DisableKeepAlives: true}
	if s.Etcd.TLS.IsSet() {
		if route.TLSClientConfig, err = s.tlsFiles().ClientConfig(); err != nil {
			return nil, false, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, peerURL+rosterPath, nil)
	if err != nil {
		return nil, false, err
	}
	response, err := route.RoundTrip(request)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // without the local port, which would make each failure a new one
	}
	if err != nil {
		return nil, false, err
	}
	defer response.Body.Close()
	if json.NewDecoder(io.LimitReader(response.Body, maxRosterBytes)).Decode(&slots) != nil {
		return nil, false, fmt.Errorf("not an etcd member's answer (status %d)", response.StatusCode)
	}
	return slots, response.Header.Get(emptyHeader) != "", nil
}

// answerAsEmpty holds the peer port in etcd's place, until stop.
func (s spec) answerAsEmpty() (stop func(), err error) {
	u, err := url.Parse(s.peerURL())
	if err != nil {
		return nil, err
	}
	if s.hasHostName() {
		u.Host = ":" + u.Port()
	}
	var secure *tls.Config
	if s.Etcd.TLS.IsSet() {
		if secure, err = s.tlsFiles().ServerConfig(); err != nil {
			return nil, err
		}
		secure.NextProtos = nil
	}
	listener, err := net.Listen("tcp", u.Host)
	if err != nil {
		return nil, fmt.Errorf("%w; check that etcd.embedded.members gives this host's address for %s, and that no other etcd runs here", err, s.Node)
	}
	if secure != nil {
		listener = tls.NewListener(listener, secure)
	}
	var slots []slot
	for node, peerURL := range s.server().Members {
		slots = append(slots, slot{Name: node, PeerURLs: []string{peerURL}})
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET "+rosterPath, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(emptyHeader, "1")
		_ = json.NewEncoder(w).Encode(slots)
	})
	server := &http.Server{Handler: routes, ReadTimeout: askTimeout, WriteTimeout: askTimeout, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)}
	go func() { _ = server.Serve(listener) }()
	return func() { _ = listener.Close(); _ = server.Close() }, nil
}

const askTimeout = 3 * time.Second
