package lease

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"baton/internal/clock"
)

// link is one TCP connection to a member, with the login made on it. It never
// reconnects: the endpoint replaces it, so gRPC's back-off plays no part. It
// sends no HTTP/2 pings either, which etcd punishes when they come too often.
type link struct {
	client  *Client
	conn    *grpc.ClientConn
	cluster atomic.Uint64 // 0 until a ping has shown it
	login   login

	fullSince atomic.Pointer[time.Time] // see fullFor

	ctx  context.Context // ends with the connection; its cause says why
	fail context.CancelCauseFunc
}

// dial returns a link on which etcd has answered.
func (c *Client) dial(ctx context.Context, t target) (*link, error) {
	socket, err := c.openSocket(ctx, t)
	if err != nil {
		return nil, err
	}
	l := &link{client: c}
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
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxResponseBytes)))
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

func (c *Client) openSocket(ctx context.Context, t target) (net.Conn, error) {
	dialer := net.Dialer{KeepAlive: -1}
	socket, err := dialer.DialContext(ctx, "tcp", t.address)
	if err != nil {
		return nil, explainNet(err)
	}
	if !t.secure {
		return socket, nil
	}
	conf, err := c.cfg.tlsConfig(t.host)
	if err != nil {
		socket.Close()
		return nil, fmt.Errorf("%w: %w", ErrTLS, err)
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

// touch sends an empty transaction, which a member answers by itself, for any user.
func (l *link) touch(ctx context.Context) error {
	kv := pb.NewKVClient(l.conn)
	if !l.isFull() {
		if resp, err := kv.Txn(ctx, &pb.TxnRequest{}); !l.noteFull(err) {
			l.cluster.CompareAndSwap(0, resp.GetHeader().GetClusterId())
			return err
		}
	}
	resp, err := kv.Range(ctx, &pb.RangeRequest{Key: []byte{0}, Serializable: true, CountOnly: true})
	l.cluster.CompareAndSwap(0, resp.GetHeader().GetClusterId())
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
