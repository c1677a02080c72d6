package lease

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"baton/internal/sys/clock"
)

// link is one TCP connection to a member, with the login made on it. It never
// reconnects: the endpoint replaces it, so gRPC's back-off plays no part. It
// sends no HTTP/2 pings either, which etcd punishes when they come too often.
type link struct {
	client   *Client
	endpoint *endpoint
	peer     netip.Addr
	siblings []netip.Addr // the other addresses of the endpoint's name
	conn     *grpc.ClientConn
	cluster  atomic.Uint64 // 0 until a ping has shown it
	member   atomic.Uint64 // likewise
	revision atomic.Int64  // as of the latest ping
	login    login

	standing
	trusted atomic.Bool // it may carry calls

	fullSince   atomic.Pointer[time.Time] // see fullFor
	markRefused atomic.Pointer[time.Time] // see remarkPause

	ctx  context.Context // ends with the connection; its cause says why
	fail context.CancelCauseFunc
}

// dial returns a link on which etcd has answered.
func (e *endpoint) dial(ctx context.Context) (*link, error) {
	addresses, err := resolve(ctx, e.host)
	if err != nil {
		return nil, explainNet(err)
	}
	if avoid := e.avoid.Load(); avoid != nil {
		next := slices.Index(addresses, *avoid) + 1
		addresses = slices.Concat(addresses[next:], addresses[:next])
	}
	return e.dialAt(ctx, addresses)
}

func (e *endpoint) dialAt(ctx context.Context, addresses []netip.Addr) (*link, error) {
	t := e.target
	socket, err := e.client.openSocket(ctx, t, addresses)
	if err != nil {
		return nil, err
	}
	peer := socket.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	l := &link{client: e.client, endpoint: e, peer: peer, siblings: siblingsOf(peer, addresses)}
	l.ctx, l.fail = context.WithCancelCause(context.Background())
	creds := insecure.NewCredentials()
	if t.secure {
		creds = handshakeDone{creds}
	}
	var used atomic.Bool
	l.conn, err = grpc.NewClient("passthrough:///etcd",
		grpc.WithContextDialer(func(context.Context, string) (net.Conn, error) {
			if used.Swap(true) {
				l.fail(errHungUp)
				return nil, errHungUp
			}
			return watchedSocket{socket, l}, nil
		}),
		grpc.WithTransportCredentials(creds), grpc.WithAuthority(t.address),
		grpc.WithNoProxy(), grpc.WithDisableRetry(), grpc.WithIdleTimeout(0),
		grpc.WithReadBufferSize(4<<10), grpc.WithWriteBufferSize(4<<10),
		// Fixed windows spare the ping that gRPC would send with each answer to measure bandwidth.
		grpc.WithStaticStreamWindowSize(1<<20), grpc.WithStaticConnWindowSize(4<<20),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxResponseBytes)))
	if err != nil {
		l.fail(err)
		socket.Close()
		return nil, err
	}
	context.AfterFunc(l.ctx, func() {
		socket.Close() // first, or gRPC would wait to say goodbye to a silent peer
		l.conn.Close()
	})
	if err := l.ping(ctx); err != nil {
		l.fail(err)
		if errors.Is(err, errHungUp) && !t.secure {
			err = fmt.Errorf("%w at once; check that this is etcd's client port, and whether it needs https", err)
		}
		return nil, err
	}
	return l, nil
}

func (c *Client) openSocket(ctx context.Context, t target, addresses []netip.Addr) (net.Conn, error) {
	_, port, _ := net.SplitHostPort(t.address)
	socket, err := firstOf(ctx, headStart, addresses, func(ctx context.Context, address netip.Addr) (net.Conn, error) {
		dialer := net.Dialer{KeepAlive: -1}
		return dialer.DialContext(ctx, "tcp", net.JoinHostPort(address.String(), port))
	}, func(late net.Conn) { late.Close() })
	if err != nil {
		return nil, explainNet(err)
	}
	if !t.secure {
		return socket, nil
	}
	conf, err := c.cfg.tlsConfig(t.host)
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("%w: %w", errTLS, err)
	}
	secure := tls.Client(socket, conf)
	if err := secure.HandshakeContext(ctx); err != nil {
		socket.Close()
		if err = explainNet(err); errors.Is(err, errHungUp) {
			err = fmt.Errorf("%w during the TLS handshake; check that etcd serves https on this port", err)
		}
		return nil, err
	}
	return secure, nil
}

// ping checks that the member answers; a refusal is an answer too. It carries
// the token, which keeps that from expiring, but never logs in.
func (l *link) ping(ctx context.Context) error {
	token := l.login.current()
	err := l.touch(withToken(ctx, token))
	if isStaleToken(err) {
		l.login.discard(token)
	}
	switch {
	case l.ctx.Err() != nil:
		return context.Cause(l.ctx)
	case status.Code(err) == codes.Unavailable, status.Code(err) == codes.Canceled, status.Code(err) == codes.DeadlineExceeded:
		return explainRPC(err)
	}
	return nil
}

// echoes reports whether the connection works. Unlike a ping, it does not wait for the member's disk.
func (l *link) echoes(ctx context.Context, within time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	_, err := healthpb.NewHealthClient(l.conn).Check(ctx, &healthpb.HealthCheckRequest{})
	return err == nil || status.Code(err) == codes.Unimplemented
}

func (l *link) isUp() bool { return l.endpoint.healthy() == l }

func (l *link) answering() bool { return l.isUp() && !l.endpoint.overdue.Load() }

// noteCluster ends a link whose proxy now leads to another etcd, since what is known of it no longer holds.
func (l *link) noteCluster(header *pb.ResponseHeader) {
	if id := header.GetClusterId(); id != 0 {
		l.member.Store(header.GetMemberId())
		l.revision.Store(header.GetRevision())
		if was := l.cluster.Swap(id); was != 0 && was != id {
			l.fail(errHungUp)
		}
	}
}

// touch sends an empty transaction, which a member answers by itself, for any user.
// One that is full, or a learner, refuses that, and gets a read.
func (l *link) touch(ctx context.Context) error {
	kv := pb.NewKVClient(l.conn)
	if !l.isFull() {
		resp, err := kv.Txn(ctx, &pb.TxnRequest{})
		if !l.noteFull(err) && !said(err, rpctypes.ErrGRPCNotSupportedForLearner) {
			l.noteCluster(resp.GetHeader())
			return err
		}
	}
	resp, err := kv.Range(ctx, &pb.RangeRequest{Key: []byte{0}, Serializable: true, CountOnly: true})
	l.noteCluster(resp.GetHeader())
	if status.Code(err) == codes.PermissionDenied {
		return nil
	}
	return err
}

// watchedSocket ends its link when the connection fails, and keeps the reason,
// which gRPC would bury in a string.
type watchedSocket struct {
	net.Conn
	link *link
}

func (s watchedSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if err != nil {
		s.link.fail(explainNet(err))
	}
	return n, err
}

func (s watchedSocket) Write(p []byte) (int, error) {
	n, err := s.Conn.Write(p)
	if err != nil {
		// TLS 1.3 refuses a client's certificate after the handshake, and only the reader learns why.
		clock.Sleep(s.link.ctx, time.Second)
		s.link.fail(explainNet(err))
	}
	return n, err
}

func (s watchedSocket) Close() error {
	s.link.fail(errHungUp)
	return s.Conn.Close()
}

// handshakeDone tells gRPC that the socket already is TLS. gRPC then names the
// scheme https, without which etcd ignores the user in a client certificate.
type handshakeDone struct {
	credentials.TransportCredentials
}

func (handshakeDone) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "tls"}
}

func (h handshakeDone) Clone() credentials.TransportCredentials { return h }
