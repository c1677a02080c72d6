package health

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"baton/hooks"
)

var passed = Outcome{Verdict: Pass}

// Func passes when check returns nil. An error after ctx has ended is NoAnswer.
func Func(check func(context.Context) error) Probe {
	return func(ctx context.Context) Outcome {
		err := check(ctx)
		switch {
		case err == nil:
			return passed
		case ctx.Err() != nil, errors.Is(err, context.DeadlineExceeded):
			return Outcome{NoAnswer, err.Error()}
		}
		return Outcome{Fail, err.Error()}
	}
}

// All runs the probes in order, and answers as the first that does not pass.
func All(probes ...Probe) Probe {
	return func(ctx context.Context) Outcome {
		for _, probe := range probes {
			if o := probe(ctx); o.Verdict != Pass {
				return o
			}
		}
		return passed
	}
}

// Exec is a command and its surroundings.
type Exec struct {
	Command hooks.Command
	Dir     string
	// Env is asked before each run, so that the role in it can be current.
	// Nil means this process's environment.
	Env func() []string
}

func (e Exec) run(ctx context.Context, captureStdout bool) hooks.Result {
	spec := hooks.Spec{Command: e.Command, Dir: e.Dir, KillLeftovers: true, CaptureStdout: captureStdout}
	if e.Env != nil {
		spec.Env = e.Env()
	}
	res := hooks.Run(ctx, spec)
	if res.Cancelled && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		res.Cancelled, res.TimedOut = false, true
	}
	return res
}

func refusal(res hooks.Result) Outcome {
	if res.TimedOut || res.Cancelled {
		return Outcome{NoAnswer, res.String()}
	}
	return Outcome{Fail, res.String()}
}

// Command passes when the command exits 0.
func Command(e Exec) Probe {
	return func(ctx context.Context) Outcome {
		if res := e.run(ctx, false); !res.OK() {
			return refusal(res)
		}
		return passed
	}
}

// ExitCode is zha's form: exit 1 is fit to be a standby, 2 to be active and 3
// both. The code is not a bit mask: 127, "not found", must not read as fit.
func ExitCode(e Exec) DualProbe {
	return func(ctx context.Context) (active, standby Outcome) {
		res := e.run(ctx, false)
		no := refusal(res)
		if !res.Exited() {
			return no, no
		}
		switch res.ExitCode {
		case 0:
			no.Detail = "exit 0, which check_health reads as unfit (1 is standby, 2 active, 3 both)"
			if res.LastWords != "" {
				no.Detail += ": " + res.LastWords
			}
		case 1:
			return no, passed
		case 2:
			return passed, no
		case 3:
			return passed, passed
		}
		return no, no
	}
}

// TCP passes when HOST:PORT accepts a connection.
func TCP(address string) Probe {
	dialer := net.Dialer{KeepAlive: -1}
	return func(ctx context.Context) Outcome {
		conn, err := dialer.DialContext(ctx, "tcp", address)
		if err != nil {
			return Outcome{NoAnswer, err.Error()}
		}
		_ = conn.Close()
		return passed
	}
}

const (
	maxBody      = 4 << 10
	maxHeaders   = 64 << 10
	maxRedirects = 5
)

// HTTP passes when a GET is answered with 2xx. It uses no proxy and follows
// redirects only on the same host, since the question is about this host.
// Details name only the host: any other part of a URL may hold a secret.
func HTTP(rawURL string) Probe { return httpWith(rawURL, nil) }

// httpWith takes nil for the system's authorities.
func httpWith(rawURL string, trust *tls.Config) Probe {
	target, err := url.Parse(rawURL)
	if err != nil || target.Host == "" || (target.Scheme != "http" && target.Scheme != "https") {
		return func(context.Context) Outcome {
			return Outcome{Fail, "the health check's URL is not valid; write http://HOST:PORT/PATH"}
		}
	}
	client := &http.Client{
		// A kept connection would hide a listener that no longer accepts.
		Transport: &http.Transport{DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: maxHeaders, TLSClientConfig: trust},
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			if len(via) > maxRedirects || !strings.EqualFold(next.URL.Hostname(), target.Hostname()) {
				return http.ErrUseLastResponse
			}
			return nil
		},
	}
	prefix := "GET " + target.Scheme + "://" + target.Host + ": "
	return func(ctx context.Context) Outcome {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, rawURL, nil)
		if err != nil {
			return Outcome{Fail, prefix + "the URL is not valid"}
		}
		req.Header.Set("User-Agent", "baton")
		resp, err := client.Do(req)
		if err != nil {
			if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
				err = withURL.Err
			}
			return Outcome{NoAnswer, prefix + err.Error()}
		}
		defer resp.Body.Close()
		// Reading a short body spares the server a reset. It is never quoted,
		// since error pages echo the request.
		if resp.ContentLength > 0 {
			_, _ = io.CopyN(io.Discard, resp.Body, maxBody)
		}
		status := fmt.Sprintf("%sstatus %d %s", prefix, resp.StatusCode, http.StatusText(resp.StatusCode))
		switch resp.StatusCode / 100 {
		case 2:
			return passed
		case 3:
			status += " (redirects to another host, and loops, are not followed)"
		}
		return Outcome{Fail, status}
	}
}
