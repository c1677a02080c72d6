package cli

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"baton/lease/embedded"
)

// startEtcd returns the endpoint of an etcd that lasts as long as the test.
func startEtcd(t *testing.T) string {
	t.Helper()
	// A loopback address of its own, so that no other test takes the port meanwhile.
	free, err := net.Listen("tcp", "127.0.77.1:0")
	if err != nil {
		t.Fatal(err)
	}
	free.Close()
	server, err := embedded.Start(embedded.Config{DataDir: t.TempDir(), ClientURL: "http://" + free.Addr().String(), PeerURL: "http://127.0.0.1:0", NoSync: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if err := server.Ready(ctx); err != nil {
		t.Fatal(err)
	}
	return "http://" + free.Addr().String()
}

func TestCheckOnlineReportsEachEndpoint(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()

	file, live, dead := settingsFile(t), startEtcd(t), "http://"+silent.Addr().String()
	status, output := invoke(t, "check", "--online", "-c", file, "--endpoints", live)
	if status != exitDone || !strings.Contains(output, live+": answers in") {
		t.Errorf("a live endpoint: exit %d, %s", status, output)
	}
	status, output = invoke(t, "check", "--online", "-c", file, "--endpoints", dead+","+live)
	for _, want := range []string{live + ": answers in", "etcd " + dead + ": ", "1 of 2 etcd endpoints"} {
		if status != exitFailed || !strings.Contains(output, want) {
			t.Errorf("with a silent endpoint: exit %d, %s; want %q", status, output, want)
		}
	}
}
