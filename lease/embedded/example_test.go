package embedded_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"baton/lease/embedded"
)

// A cluster of one member. Port 0 takes any free port; a real member needs ports that its clients and peers know.
func Example() {
	dir, err := os.MkdirTemp("", "etcd")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	server, err := embedded.Start(embedded.Config{DataDir: dir, ClientURL: "http://127.0.0.1:0", PeerURL: "http://127.0.0.1:0"})
	if err != nil {
		log.Fatal(err)
	}
	defer server.Close()

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	fmt.Println("ready:", server.Ready(ctx) == nil)
	// Output: ready: true
}
