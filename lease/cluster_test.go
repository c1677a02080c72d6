package lease

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"baton/internal/etcdmember/upkeep"
	"baton/lease/embedded"
)

const patience = time.Minute

// starter runs one member of some build of etcd, and returns how to crash it.
type starter func(*testing.T, embedded.Config) (kill func())

func startEmbedded(t *testing.T, cfg embedded.Config) func() {
	s, err := embedded.Start(cfg)
	must(t, err)
	return upkeep.Of(s).Kill
}

type cluster struct {
	t       *testing.T
	starter starter
	configs []embedded.Config
	kills   []func()
}

// loopback returns an address of its own, so that a restarted member finds its ports free.
func loopback() string {
	return fmt.Sprintf("127.%d.%d.%d", 1+rand.N(250), rand.N(250), 1+rand.N(250))
}

func newCluster(t *testing.T, start starter, size int, adjust ...func(*embedded.Config)) *cluster {
	c := &cluster{t: t, starter: start, kills: make([]func(), size)}
	host, members := loopback(), map[string]string{}
	for i := range size {
		cfg := embedded.Config{
			Name: fmt.Sprint("m", i), DataDir: filepath.Join(t.TempDir(), "etcd"), Members: members, NoSync: true,
			ClientURL: fmt.Sprintf("http://%s:%d", host, 23790+i), PeerURL: fmt.Sprintf("http://%s:%d", host, 23800+i),
		}
		for _, f := range adjust {
			f(&cfg)
		}
		members[cfg.Name] = cfg.PeerURL
		c.configs = append(c.configs, cfg)
	}
	t.Cleanup(func() {
		for i := range size {
			c.kill(i)
		}
	})
	for i := range size {
		c.start(i)
	}
	return c
}

func (c *cluster) start(i int) { c.kills[i] = c.starter(c.t, c.configs[i]) }

func (c *cluster) kill(i int) {
	if kill := c.kills[i]; kill != nil {
		c.kills[i] = nil
		kill()
	}
}

func (c *cluster) urls() (urls []string) {
	for _, cfg := range c.configs {
		urls = append(urls, cfg.ClientURL)
	}
	return urls
}

// client returns a client once every member is usable.
func (c *cluster) client() *Client {
	client := newClient(c.t, Config{Endpoints: c.urls()})
	awaitUsable(c.t, client)
	return client
}

func awaitUsable(t *testing.T, c *Client) {
	t.Helper()
	eventually(t, "every endpoint is usable", func() bool {
		for _, s := range (admin{c}).Probe(t.Context()) {
			if s.Err != nil {
				return false
			}
		}
		return true
	})
}

func newClient(t *testing.T, cfg Config) *Client {
	t.Helper()
	c, err := New(cfg)
	must(t, err)
	t.Cleanup(c.Close)
	return c
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	t.Cleanup(cancel)
	return ctx
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func try(t *testing.T, c *Client, ops ...Op) (Response, error) {
	return c.Txn(within(t, patience), Txn{Then: ops})
}

func run(t *testing.T, c *Client, ops ...Op) Response {
	t.Helper()
	resp, err := try(t, c, ops...)
	must(t, err)
	return resp
}

// create writes a new key exactly once, however often the call is copied.
func create(t *testing.T, c *Client, key string) KV {
	t.Helper()
	resp, err := c.Txn(within(t, patience), Txn{If: []Cmp{Absent(key)}, Then: []Op{Put(key, []byte("v")), Get(key)}, Else: []Op{Get(key)}})
	must(t, err)
	kv, found := resp.Find(key)
	if !found {
		t.Fatalf("%s was not read back", key)
	}
	return kv
}

// raftIndex returns the length of etcd's log.
func raftIndex(t *testing.T, c *Client) uint64 {
	t.Helper()
	resp, err := call(within(t, patience), c, localCall, func(ctx context.Context, l *link) (*pb.StatusResponse, error) {
		return pb.NewMaintenanceClient(l.conn).Status(ctx, &pb.StatusRequest{})
	})
	must(t, err)
	return resp.RaftIndex
}

// settledIndex waits out entries that are under way, such as copies of hedged writes.
func settledIndex(t *testing.T, c *Client) (index uint64) {
	eventually(t, "etcd's log stops growing", func() bool {
		index = raftIndex(t, c)
		time.Sleep(time.Second)
		return index == raftIndex(t, c)
	})
	return index
}

// swap replaces a file the way Kubernetes does, by renaming a symbolic link.
func swap(t *testing.T, path string, content []byte) string {
	file := filepath.Join(t.TempDir(), "file")
	must(t, os.WriteFile(file, content, 0o600))
	must(t, os.Symlink(file, path+".new"))
	must(t, os.Rename(path+".new", path))
	return path
}

type logBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

func (b *logBuffer) logger() *slog.Logger { return slog.New(slog.NewTextHandler(b, nil)) }

// hints counts a watch's calls by key.
type hints struct {
	mu   sync.Mutex
	seen map[string]int
}

func watch(ctx context.Context, c *Client, prefix string) *hints {
	h := &hints{seen: map[string]int{}}
	c.Watch(ctx, prefix, func(kv KV) {
		key := kv.Key
		h.mu.Lock()
		defer h.mu.Unlock()
		h.seen[key]++
	})
	return h
}

func (h *hints) count(key string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.seen[key]
}

func (h *hints) await(t *testing.T, key string, n int) {
	t.Helper()
	eventually(t, fmt.Sprintf("%d hints for %q have come", n, key), func() bool { return h.count(key) >= n })
}
