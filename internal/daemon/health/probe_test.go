package health

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"baton/hooks"
	"baton/internal/record"
)

func sh(script string) Exec { return Exec{Command: hooks.Command{Shell: script}} }

func TestCommands(t *testing.T) {
	t.Parallel()
	for script, want := range map[string][3]Verdict{ // plain; zha's active and standby
		"exit 0": {Pass, Fail, Fail}, "exit 1": {Fail, Fail, Pass}, "exit 2": {Fail, Pass, Fail},
		"exit 3": {Fail, Pass, Pass}, "exit 7": {Fail, Fail, Fail}, "./deleted": {Fail, Fail, Fail},
		"kill -INT $$": {Fail, Fail, Fail},
	} {
		active, standby := ExitCode(sh(script))(t.Context())
		if got := [3]Verdict{Command(sh(script))(t.Context()).Verdict, active.Verdict, standby.Verdict}; got != want {
			t.Errorf("%s: got %v, want %v", script, got, want)
		}
	}
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if got := Command(sh("sleep 300"))(ctx); got.Verdict != NoAnswer || !strings.Contains(got.Detail, "timed out") {
		t.Errorf("hang: got %v", got)
	}
}

func TestNetworkProbes(t *testing.T) {
	// Not parallel: a child that another test has forked would keep the closed port listening until it executes.
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch _, password, _ := r.BasicAuth(); {
		case r.URL.Path == "/ok" && password == "secret":
		case r.URL.Path == "/here":
			http.Redirect(w, r, "/ok", http.StatusFound)
		case r.URL.Path == "/away":
			http.Redirect(w, r, "http://user:secret@"+strings.Replace(r.Host, "127.0.0.1", "localhost", 1)+"/ok", http.StatusFound)
		case r.URL.Path == "/endless":
			w.(http.Flusher).Flush()
			<-r.Context().Done()
		default:
			http.Error(w, r.URL.String(), http.StatusServiceUnavailable)
		}
	}))
	defer server.Close()
	address := server.Listener.Addr().String()
	expect := func(name string, probe Probe, want Verdict) {
		if got := probe(t.Context()); got.Verdict != want || strings.Contains(got.Detail, "secret") {
			t.Errorf("%s: got %v, want %v", name, got, want)
		}
	}
	base := "http://user:secret@" + address
	for path, want := range map[string]Verdict{"/ok": Pass, "/here": Pass, "/endless": Pass, "/away": Fail, "/down?token=secret": Fail, "/%zz": Fail} {
		expect(path, HTTP(base+path), want)
	}
	expect("tcp", TCP(address), Pass)
	server.Close()
	expect("tcp refused", TCP(address), NoAnswer)
	expect("http refused", HTTP(base+"/?token=secret"), NoAnswer)
}

func TestPosition(t *testing.T) {
	t.Parallel()
	var ascending []record.Number
	for _, text := range []string{"-2", "-1.5", "-0", ".09", "0.10", "9", "10", "18446744073709551614", "18446744073709551615", "18446744073709551615.1"} {
		n, err := Position(t.Context(), sh("echo warning >&2; echo ' "+text+"'"))
		data, _ := json.Marshal(n)
		var back record.Number
		if err != nil || json.Unmarshal(data, &back) != nil || back != n {
			t.Fatalf("%s: %v, as JSON %s", text, err, data)
		}
		ascending = append(ascending, n)
	}
	for i, a := range ascending {
		for j, b := range ascending {
			if a.Compare(b) != cmp.Compare(i, j) {
				t.Errorf("%v against %v: %d", a, b, a.Compare(b))
			}
		}
	}
	for _, script := range []string{"true", "echo NaN", "echo 1e3", "echo 1.2x3", "echo 0/16B3748", "seq 2", "seq 9999", "echo 18446744073709551616", "echo 1; exit 1"} {
		if n, err := Position(t.Context(), sh(script)); err == nil {
			t.Errorf("%s: accepted as %v", script, n)
		}
	}
}
