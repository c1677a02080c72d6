package lease

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// Test for these with errors.Is. No error proves that a write did not happen.
var (
	// ErrUnreachable means that no endpoint served the call. The error says why each one failed, and
	// matches their errors too, and the context's if that ended the call.
	ErrUnreachable = errors.New("cannot reach etcd")
	// ErrNoLeader is the error of an endpoint whose member is up, but without a majority.
	ErrNoLeader = errors.New("has no leader, so a majority of etcd's members is down or cut off")
	// ErrNoSpace means that etcd refuses writes because it has reached its quota.
	ErrNoSpace = errors.New("etcd is out of space (alarm NOSPACE); compact and defragment it, then run `etcdctl alarm disarm`")
	// ErrLeaseNotFound means that a write named a lease that is gone. Call Session.RenewNow.
	ErrLeaseNotFound = errors.New("the etcd lease has expired or was revoked")
	// ErrAuth means that the user name or the password is missing or wrong.
	ErrAuth = errors.New("cannot log in to etcd")
	// ErrPermission means that the user may not read or write one of the keys.
	ErrPermission = errors.New("etcd denied permission")
	// ErrTooLarge means that a transaction is over etcd's limits, or its answer over 16 MiB.
	ErrTooLarge = errors.New("too large for one etcd request")
	// ErrRejected means that a transaction is malformed, such as one that writes a key twice.
	ErrRejected = errors.New("etcd rejected the request")
	// ErrMixedClusters means that the endpoints lead to separate etcds, each of which would hand out the lock.
	ErrMixedClusters = errors.New("the etcd endpoints belong to different clusters")
	// ErrClosed means that Client.Close has been called.
	ErrClosed = errors.New("the etcd client is closed")
)

// The failures of one endpoint, which callers meet within ErrUnreachable.
var (
	errTLS      = errors.New("TLS failed")
	errMinority = errors.New("this etcd accounts for too few of the endpoints")
	errNoAnswer = errors.New("no answer")
	errHungUp   = errors.New("connection closed")
)

// unreachableError matches ErrUnreachable, each endpoint's error, and the context's if that ended the call.
type unreachableError struct {
	reasons []string // one for each endpoint
	errs    []error
}

func (e *unreachableError) Error() string {
	return ErrUnreachable.Error() + " (" + strings.Join(e.reasons, "; ") + ")"
}

func (e *unreachableError) Unwrap() []error { return e.errs }

// isVerdict reports whether err is the cluster's answer, which another member would only repeat.
func isVerdict(err error) bool {
	verdicts := []error{ErrNoSpace, ErrLeaseNotFound, ErrAuth, ErrPermission, ErrTooLarge, ErrRejected}
	return slices.ContainsFunc(verdicts, func(verdict error) bool { return errors.Is(err, verdict) })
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
	dns, isDNS := errors.AsType[*net.DNSError](err)
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch text := err.Error(); {
	case isDNS:
		return fmt.Errorf("cannot resolve the name: %s", dns.Err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, os.ErrDeadlineExceeded):
		return errNoAnswer
	case strings.Contains(text, "remote error: tls:"):
		return fmt.Errorf("%w: etcd refused this client (%s); check etcd.tls.cert and etcd.tls.key", errTLS, strings.TrimPrefix(text, "remote error: tls: "))
	case strings.Contains(text, "x509:"):
		return fmt.Errorf("%w: %s; check etcd.tls.ca and the names in etcd's certificate", errTLS, text[strings.Index(text, "x509:"):])
	case strings.HasPrefix(text, "tls:"):
		return fmt.Errorf("%w: %s; check that etcd serves https on this port", errTLS, strings.TrimPrefix(text, "tls: "))
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, net.ErrClosed),
		errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return errHungUp
	case isErrno:
		return errno
	}
	return err
}
