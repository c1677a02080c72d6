package lease

import (
	"context"
	"crypto/sha256"
	"fmt"
	"sync"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

const (
	// refusalPause spaces tries of a refused password: each costs etcd a bcrypt hash.
	refusalPause = 5 * time.Second
	// An etcd election drops a login without a word, so another copy follows after
	// loginResend, and again at doubling pauses. The earlier copies stay, for an etcd that is only slow.
	loginResend  = time.Second
	loginTimeout = 7 * time.Second
)

// login is a link's token. It does not outlive the connection, because a wiped
// etcd leaves a call with a token from its earlier life hanging.
type login struct {
	mu      sync.Mutex
	token   string
	valid   bool // also with an empty token, when etcd has authentication off
	pending *loginAttempt
	refused *loginAttempt
}

type loginAttempt struct {
	password [sha256.Size]byte
	done     chan struct{} // guards the fields below
	token    string
	err      error
	ended    time.Time
}

func (g *login) current() string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.token
}

// discard forgets token, unless a newer one has replaced it already.
func (g *login) discard(token string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.token == token {
		g.token, g.valid = "", false
	}
}

// do runs an RPC as the configured user, and logs in again if the token has expired.
func (l *link) do(ctx context.Context, rpc func(context.Context) error) error {
	for try := 0; ; try++ {
		token, err := l.token(ctx)
		if err != nil {
			return err
		}
		err = rpc(withToken(ctx, token))
		if !isStaleToken(err) || l.client.cfg.Username == "" || try == 2 {
			return explainRPC(err)
		}
		l.login.discard(token)
	}
}

// invoke is do for a single request.
func invoke[Req, Resp any](ctx context.Context, l *link, rpc func(context.Context, Req, ...grpc.CallOption) (Resp, error), req Req) (resp Resp, err error) {
	err = l.do(ctx, func(ctx context.Context) (err error) {
		resp, err = rpc(ctx, req)
		return err
	})
	return resp, err
}

func (l *link) token(ctx context.Context) (string, error) {
	if l.client.cfg.Username == "" {
		return "", nil
	}
	token, attempt, err := l.tokenOrAttempt()
	if attempt == nil {
		return token, err
	}
	select {
	case <-attempt.done:
		return attempt.token, attempt.err
	case <-ctx.Done():
		return "", errNoAnswer
	}
}

// tokenOrAttempt starts a login if one is needed. All callers share it, and it
// runs on when they leave: a login takes longer than a hedged call waits.
func (l *link) tokenOrAttempt() (string, *loginAttempt, error) {
	g := &l.login
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.valid || g.pending != nil {
		return g.token, g.pending, nil
	}
	password, err := l.client.cfg.password()
	if err != nil {
		return "", nil, fmt.Errorf("%w: %w", ErrAuth, err)
	}
	attempt := &loginAttempt{password: sha256.Sum256([]byte(password)), done: make(chan struct{})}
	if r := g.refused; r != nil && r.password == attempt.password && time.Since(r.ended) < refusalPause {
		return "", nil, r.err
	}
	if !l.client.spawn(func() { l.authenticate(attempt, password) }) {
		return "", nil, ErrClosed
	}
	g.pending = attempt
	return "", attempt, nil
}

// requestToken returns the first answer to any copy of the login.
func (l *link) requestToken(password string) (string, error) {
	ctx, cancel := context.WithTimeout(requireLeader(l.ctx), loginTimeout)
	defer cancel()
	answers := make(chan attempt[string], 1)
	for pause := loginResend; ; pause *= 2 {
		go func() {
			resp, err := pb.NewAuthClient(l.conn).Authenticate(ctx, &pb.AuthenticateRequest{Name: l.client.cfg.Username, Password: password})
			select {
			case answers <- attempt[string]{value: resp.GetToken(), err: err}:
			default:
			}
		}()
		select {
		case a := <-answers:
			return a.value, a.err
		case <-time.After(pause):
		}
	}
}

func (l *link) authenticate(attempt *loginAttempt, password string) {
	token, err := l.requestToken(password)
	if said(err, rpctypes.ErrGRPCAuthNotEnabled) {
		err = nil
	}
	attempt.token, attempt.err, attempt.ended = token, explainRPC(err), time.Now()

	g := &l.login
	g.mu.Lock()
	defer g.mu.Unlock()
	g.token, g.valid, g.pending = attempt.token, err == nil, nil
	switch {
	case err == nil:
		g.refused = nil
	case isVerdict(attempt.err):
		if g.refused == nil { // a caller that already reports an outage may not report its new cause
			l.client.log.Warn("etcd is up, but refuses the login", "user", l.client.cfg.Username, "reason", attempt.err.Error())
		}
		g.refused = attempt
	}
	close(attempt.done)
}

func withToken(ctx context.Context, token string) context.Context {
	if token == "" {
		return ctx
	}
	return metadata.AppendToOutgoingContext(ctx, rpctypes.TokenFieldNameGRPC, token)
}

// requireLeader makes a member without a leader refuse calls and end streams, rather than sit on them.
func requireLeader(ctx context.Context) context.Context {
	return metadata.AppendToOutgoingContext(ctx, rpctypes.MetadataRequireLeaderKey, rpctypes.MetadataHasLeader)
}
