package embedded

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"baton/internal/etcdmember/upkeep"
)

func threeMembers(t *testing.T) []Config {
	host, members := fmt.Sprintf("http://127.%d.%d.%d", 1+rand.N(250), rand.N(250), 1+rand.N(250)), map[string]string{}
	var configs []Config
	for i, name := range []string{"a", "b", "c"} {
		members[name] = fmt.Sprint(host, ":", 23800+i)
		configs = append(configs, Config{Name: name, DataDir: t.TempDir(), ClientURL: fmt.Sprint(host, ":", 23790+i), PeerURL: members[name], Members: members, NoSync: true})
	}
	return configs
}

func start(t *testing.T, cfg Config) *Server {
	s, err := Start(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func TestAMemberWithoutAMajorityIsNotReadyAndCloses(t *testing.T) {
	t.Parallel()
	s := start(t, threeMembers(t)[0])
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if err := s.Ready(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
	s.Close()
	<-upkeep.Of(s).Done()
}

func TestLeadershipMoves(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	configs := threeMembers(t)
	servers := []*Server{start(t, configs[0]), start(t, configs[1]), start(t, configs[2])}
	for _, s := range servers {
		if err := s.Ready(ctx); err != nil {
			t.Fatal(err)
		}
	}
	for i, s := range servers {
		for !upkeep.Of(s).IsLeader() {
			// Raft drops a hand-over that is slow, and the caller must ask again.
			try, cancel := context.WithTimeout(ctx, 2*time.Second)
			err := upkeep.Of(s).MoveLeader(try, configs[i].Name)
			if cancel(); ctx.Err() != nil {
				t.Fatalf("%s does not lead: %v", configs[i].Name, err)
			}
		}
	}
}

func TestBadSettingsNameTheCause(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"no data directory":     func(c *Config) { c.DataDir = "" },
		"must look like":        func(c *Config) { c.PeerURL = "127.0.0.1" },
		"needs a CA":            func(c *Config) { c.ClientURL = "https://127.0.0.1:1" },
		"not among the members": func(c *Config) { c.Name = "d" },
	} {
		cfg := threeMembers(t)[0]
		spoil(&cfg)
		if _, err := Start(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
