package lease

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"syscall"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Test for these with errors.Is. No error proves that a write did not happen.
var (
	ErrUnreachable   = errors.New("cannot reach etcd") // see UnreachableError
	ErrTLS           = errors.New("TLS failed")        // comes within an UnreachableError
	ErrNoLeader      = errors.New("has no leader, so a majority of etcd's members is down or cut off")
	ErrNoSpace       = errors.New("etcd is out of space (alarm NOSPACE); compact and defragment it, then run `etcdctl alarm disarm`")
	ErrLeaseNotFound = errors.New("the etcd lease has expired or was revoked")
	ErrAuth          = errors.New("cannot log in to etcd")
	ErrPermission    = errors.New("etcd denied permission")
	ErrTooLarge      = errors.New("too large for one etcd request")
	ErrRejected      = errors.New("etcd rejected the request")
	ErrMixedClusters = errors.New("the etcd endpoints belong to different clusters")
	ErrMinority      = errors.New("this etcd accounts for too few of the endpoints") // comes within an UnreachableError
	ErrClosed        = errors.New("the etcd client is closed")
)

var (
	errNoAnswer = errors.New("no answer")
	errHungUp   = errors.New("connection closed")
)

// UnreachableError says why each endpoint failed. It matches ErrUnreachable,
// each endpoint's error, and the context's error if that ended the call.
type UnreachableError struct {
	Endpoints []EndpointError
	cause     error
}

// EndpointError is one endpoint's failure.
type EndpointError struct {
	Endpoint string
	Err      error
}

func (e *UnreachableError) Error() string {
	parts := make([]string, len(e.Endpoints))
	for i, f := range e.Endpoints {
		parts[i] = f.Endpoint + ": " + f.Err.Error()
	}
	return ErrUnreachable.Error() + " (" + strings.Join(parts, "; ") + ")"
}

func (e *UnreachableError) Unwrap() []error {
	errs := []error{ErrUnreachable}
	for _, f := range e.Endpoints {
		errs = append(errs, f.Err)
	}
	if e.cause != nil {
		errs = append(errs, e.cause)
	}
	return errs
}

// isVerdict reports whether err is the cluster's answer, which another member would only repeat.
func isVerdict(err error) bool {
	for _, verdict := range []error{ErrNoSpace, ErrLeaseNotFound, ErrAuth, ErrPermission, ErrTooLarge, ErrRejected} {
		if errors.Is(err, verdict) {
			return true
		}
	}
	return false
}

// said reports whether etcd answered with the given error.
func said(err, etcdErr error) bool {
	return err != nil && status.Convert(err).Message() == status.Convert(etcdErr).Message()
}

// isStaleToken reports whether a new login would help.
func isStaleToken(err error) bool {
	return said(err, rpctypes.ErrGRPCInvalidAuthToken) || said(err, rpctypes.ErrGRPCAuthOldRevision) ||
		said(err, rpctypes.ErrGRPCUserEmpty) ||
		(err != nil && strings.Contains(err.Error(), "revision in header is old")) // etcd 3.4's wording
}

// explainRPC turns a gRPC status into one of this package's errors, or into plain words.
func explainRPC(err error) error {
	s, ok := status.FromError(err)
	if err == nil || !ok {
		return err
	}
	message := strings.TrimPrefix(s.Message(), "etcdserver: ")
	switch {
	case said(err, rpctypes.ErrGRPCNoSpace):
		return ErrNoSpace
	case said(err, rpctypes.ErrGRPCLeaseNotFound):
		return ErrLeaseNotFound
	case said(err, rpctypes.ErrGRPCNoLeader):
		return ErrNoLeader
	case said(err, rpctypes.ErrGRPCAuthFailed):
		return fmt.Errorf("%w: wrong user name or password; check etcd.username and etcd.password_file", ErrAuth)
	case said(err, rpctypes.ErrGRPCUserEmpty):
		return fmt.Errorf("%w: it requires a user; set etcd.username and etcd.password_file", ErrAuth)
	case s.Code() == codes.PermissionDenied:
		return fmt.Errorf("%w; grant the user's role readwrite on etcd.prefix", ErrPermission)
	case said(err, rpctypes.ErrGRPCRequestTooLarge), said(err, rpctypes.ErrGRPCTooManyOps),
		s.Code() == codes.ResourceExhausted && strings.Contains(message, "larger than max"):
		return fmt.Errorf("%w: %s", ErrTooLarge, message)
	case s.Code() == codes.OutOfRange, s.Code() == codes.InvalidArgument && !isStaleToken(err):
		return fmt.Errorf("%w: %s", ErrRejected, message)
	case s.Code() == codes.DeadlineExceeded:
		return errNoAnswer
	case s.Code() == codes.Canceled, strings.HasPrefix(message, "error reading from server"), strings.HasPrefix(message, "connection error"):
		return errHungUp
	}
	return errors.New(message)
}

// explainNet puts a connection's failure into plain words.
func explainNet(err error) error {
	var (
		dns   *net.DNSError
		errno syscall.Errno
	)
	switch text := err.Error(); {
	case errors.As(err, &dns):
		return fmt.Errorf("cannot resolve the name: %s", dns.Err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return errNoAnswer
	case strings.Contains(text, "remote error: tls:"):
		return fmt.Errorf("%w: etcd refused this client (%s); check etcd.tls.cert and etcd.tls.key", ErrTLS, strings.TrimPrefix(text, "remote error: tls: "))
	case strings.Contains(text, "x509:"):
		return fmt.Errorf("%w: %s; check etcd.tls.ca and the names in etcd's certificate", ErrTLS, text[strings.Index(text, "x509:"):])
	case strings.HasPrefix(text, "tls:"):
		return fmt.Errorf("%w: %s; check that etcd serves https on this port", ErrTLS, strings.TrimPrefix(text, "tls: "))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, net.ErrClosed),
		errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return errHungUp
	case errors.As(err, &errno):
		return errno
	}
	return err
}
