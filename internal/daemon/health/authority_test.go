package health

import (
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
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
	good := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}))
	for _, text := range []string{
		good, "\ufeff" + good, "Issuer: Caf\xe9\n" + good, strings.TrimSpace(good) + good,
		strings.ReplaceAll("\n"+good, "\n", "\r\n  "), "\xff\xfe" + strings.Join(strings.Split(good, ""), "\x00") + "\x00",
	} {
		must(t, os.WriteFile(file, []byte(text), 0o600))
		wantOutcome(t, probe, Pass, "")
	}
	for text, phrase := range map[string]string{
		"": "no certificate", string(server.Certificate().Raw): "convert DER", good + good[:200]: "unfinished certificate, number 2",
		strings.Repeat("\n", maxCAFile) + good: "limit of 1024 KiB",
	} {
		must(t, os.WriteFile(file, []byte(text), 0o600))
		wantOutcome(t, probe, Fail, phrase)
	}
}
