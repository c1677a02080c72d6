package lease_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"time"

	"baton/lease"
	"baton/lease/embedded"
)

// Two contenders want one lock. The second gets it when the first lets go.
func Example() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	endpoint, stop := startEtcd(ctx)
	defer stop()

	client, err := lease.New(lease.Config{Endpoints: []string{endpoint}})
	check(err)
	defer client.Close()

	a, revision := lock(ctx, client, "/locks/db", "a")
	fmt.Println("a has the lock")

	time.AfterFunc(100*time.Millisecond, func() { check(a.Close(ctx)) }) // which deletes the key
	b, _ := lock(ctx, client, "/locks/db", "b")
	fmt.Println("b has the lock")

	// A former holder may not know that it is one, so each write names the lock that it relies on.
	late, err := client.Txn(ctx, lease.Txn{
		If:   []lease.Cmp{lease.ModRevisionIs("/locks/db", revision), lease.ModRevisionIs("/state", 0)},
		Then: []lease.Op{lease.Put("/state", []byte("from a"))},
	})
	check(err)
	fmt.Println("a can still write:", late.Succeeded)
	check(b.Close(ctx))

	// Output:
	// a has the lock
	// b has the lock
	// a can still write: false
}

// lock waits until key is held under a new session. It returns that, and the key's revision.
func lock(ctx context.Context, client *lease.Client, key, name string) (*lease.Session, int64) {
	news := make(chan struct{}, 1)
	wake := func() {
		select {
		case news <- struct{}{}:
		default: // callbacks must not block
		}
	}
	session := client.NewSession(10*time.Second, func(lease.ID) { wake() })
	watching, stop := context.WithCancel(ctx)
	defer stop()
	client.Watch(watching, key, func(lease.KV) { wake() })

	for {
		if id := session.ID(); id != 0 {
			// A late copy of this call can take the key only under this lease, and so never after Close.
			response, err := client.Txn(ctx, lease.Txn{
				If:   []lease.Cmp{lease.Absent(key)},
				Then: []lease.Op{lease.PutLeased(key, []byte(name), id), lease.Get(key)},
				Else: []lease.Op{lease.Get(key)},
			})
			// Judge by what is read back: Succeeded is false if another copy of this call won.
			if kv, _ := response.Find(key); err == nil && kv.Lease == id {
				return session, kv.ModRevision
			}
		}
		select {
		case <-news:
		case <-time.After(time.Second): // a hint can be late, and a call can fail
		case <-ctx.Done():
			log.Fatal(ctx.Err())
		}
	}
}

// startEtcd runs an etcd of one member on loopback.
func startEtcd(ctx context.Context) (endpoint string, stop func()) {
	dir, err := os.MkdirTemp("", "etcd")
	check(err)
	free, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	endpoint = "http://" + free.Addr().String()
	check(free.Close())
	server, err := embedded.Start(embedded.Config{DataDir: dir, ClientURL: endpoint, PeerURL: "http://127.0.0.1:0", NoSync: true})
	check(err)
	check(server.Ready(ctx))
	return endpoint, func() {
		server.Close()
		check(os.RemoveAll(dir))
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
