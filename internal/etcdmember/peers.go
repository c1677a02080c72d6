package etcdmember

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.uber.org/zap"

	"baton/internal/etcdmember/image"
)

const (
	// rosterPath is where etcd lists its members on the peer port, with or without a majority.
	rosterPath = "/members"
	// emptyHeader marks the answer of a member that has no data, and lists what its file says.
	emptyHeader    = "X-Baton-Empty"
	clusterHeader  = "X-Etcd-Cluster-ID"
	maxRosterBytes = 64 << 10
)

// slot is one entry of a roster, in etcd's own JSON.
type slot struct {
	ID         uint64   `json:"id,omitempty"`
	Learner    bool     `json:"isLearner,omitempty"`
	Name       string   `json:"name,omitempty"` // empty from `baton etcd add` or `replace` until the member starts
	PeerURLs   []string `json:"peerURLs"`
	ClientURLs []string `json:"clientURLs,omitempty"` // set once the member has served
}

// answer is what another member says of the cluster.
type answer struct {
	node    string
	err     error
	empty   bool
	slots   []slot
	cluster uint64
}

func (a answer) recovery() image.Recovery { return image.RecoveryOf(a.cluster) }

// hasData is true of a member that etcd itself has answered for.
func (a answer) hasData() bool { return a.err == nil && !a.empty }

// hasServed reports whether the roster has a member at this address that has served.
func (a answer) hasServed(peerURL string) bool {
	return slices.ContainsFunc(a.slots, func(s slot) bool { return len(s.ClientURLs) > 0 && slices.Contains(s.PeerURLs, peerURL) })
}

// lists returns the roster's slot at this address.
func (a answer) lists(peerURL string) (slot, bool) {
	i := slices.IndexFunc(a.slots, func(s slot) bool { return slices.Contains(s.PeerURLs, peerURL) })
	if i < 0 {
		return slot{}, false
	}
	return a.slots[i], true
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
			a.err = s.ask(ctx, peerURL, &a)
			answers <- a
		})
	}
	go func() { asking.Wait(); close(answers) }()
	return answers
}

// survey is askAll for all but this member, with the answers by name once they are all in.
func (s spec) survey(ctx context.Context, peers map[string]string, timeout time.Duration) (answers []answer) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	peers = maps.Clone(peers)
	maps.DeleteFunc(peers, func(node, peerURL string) bool { return node == s.Node || peerURL == s.peerURL() })
	for a := range s.askAll(ctx, peers) {
		answers = append(answers, a)
	}
	slices.SortFunc(answers, func(a, b answer) int { return cmp.Compare(a.node, b.node) })
	return answers
}

func (s spec) ask(ctx context.Context, peerURL string, a *answer) (err error) {
	route := &http.Transport{DisableKeepAlives: true}
	if s.Etcd.TLS.IsSet() {
		if route.TLSClientConfig, err = s.tlsFiles().ClientConfig(); err != nil {
			return err
		}
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, peerURL+rosterPath, nil)
	if err != nil {
		return err
	}
	response, err := route.RoundTrip(request)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // without the local port, which would make each failure a new one
	}
	if err != nil {
		return err
	}
	defer response.Body.Close()
	var slots []slot
	if json.NewDecoder(io.LimitReader(response.Body, maxRosterBytes)).Decode(&slots) != nil {
		return fmt.Errorf("not an etcd member's answer (status %d)", response.StatusCode)
	}
	a.cluster, _ = strconv.ParseUint(response.Header.Get(clusterHeader), 16, 64) // a member without data has none
	a.slots, a.empty = slots, response.Header.Get(emptyHeader) != ""
	return nil
}

// answerAsEmpty holds the peer port in etcd's place, until stop. It sets called if a cluster takes it for one of its members.
func (s spec) answerAsEmpty(called *atomic.Bool) (stop func(), err error) {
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
	routes.HandleFunc("/raft/", func(w http.ResponseWriter, _ *http.Request) {
		called.Store(true)
		w.WriteHeader(http.StatusNotFound)
	})
	server := &http.Server{Handler: routes, ReadTimeout: askTimeout, WriteTimeout: askTimeout, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)}
	go func() { _ = server.Serve(listener) }()
	return func() { _ = listener.Close(); _ = server.Close() }, nil
}

const askTimeout = 3 * time.Second
