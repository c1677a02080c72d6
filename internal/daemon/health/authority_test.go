package health

import (
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
)

func TestHTTPWithAPrivateCA(t *testing.T) {
	t.Parallel()
	server := httptest.NewTLSServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	defer server.Close()
	wantOutcome(t, HTTP(server.URL), NoAnswer, "certificate")
	file := filepath.Join(t.TempDir(), "ca.pem")
	probe := HTTPWithCA(server.URL, file)
	wantOutcome(t, probe, Fail, "no such file")
	must(t, os.WriteFile(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	wantOutcome(t, probe, Pass, "")
	must(t, os.WriteFile(file, []byte("text"), 0o600))
	wantOutcome(t, probe, Fail, "no certificate")
}
