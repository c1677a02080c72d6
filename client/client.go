// Package client is for applications that use a service that baton supervises.
// It finds the active node, follows changes, asks for a service that has
// `takeover: on_demand`, and reads and writes the data that the active hands to
// its standbys. It talks only to etcd, and starts no process.
//
// Any answer can be out of date by the time it is used. Where that matters, send
// Leader.Term with each request, and have the receiver refuse a lower term than it has seen.
package client

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"strings"

	"baton/internal/config"
	"baton/internal/control/follow"
	"baton/internal/store"
	"baton/lease"
)

// Config says which service to follow. A zero field keeps the setting from File,
// or else its default. The environment is not read.
type Config struct {
	// File is an optional settings file, as for `baton run`.
	File string

	Service   string
	Node      string   // matters only to Put and Delete
	Endpoints []string // etcd.endpoints

	// Settings gives any other setting by its key, such as "etcd.tls.ca",
	// "etcd.username", "etcd.password_file" or "app_version".
	Settings map[string]string
}

func (c Config) sources() config.Sources {
	src := config.Sources{File: cmp.Or(c.File, config.NoFile)}
	set := func(field, key, value string) {
		if value != "" {
			src.Flags = append(src.Flags, config.Flag{Name: "Config." + field, Key: key, Value: value})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(c.Settings)) {
		set("Settings", key, c.Settings[key])
	}
	set("Service", "service", c.Service)
	set("Node", "node", c.Node)
	set("Endpoints", "etcd.endpoints", strings.Join(c.Endpoints, ","))
	return src
}

// Client follows one service. It is safe for concurrent use.
type Client struct {
	node, appVersion string
	etcd             *lease.Client
	store            *store.Store
	follower         *follow.Follower
}

// New checks the settings and starts to follow the service. It does not wait for etcd.
func New(c Config) (*Client, error) {
	cfg, err := config.Load(c.sources())
	if err != nil {
		return nil, err
	}
	etcd, err := store.Dial(cfg.Etcd, nil)
	if err != nil {
		return nil, err
	}
	records := store.New(etcd, cfg.Etcd.Prefix, cfg.Service)
	return &Client{node: cfg.Node, appVersion: cfg.AppVersion, etcd: etcd, store: records, follower: follow.Start(records)}, nil
}

// Close ends the client's calls, watches and connections.
func (c *Client) Close() {
	c.follower.Stop()
	c.etcd.Close()
}

// Leader says who is active.
type Leader struct {
	// Node is the active node's name, or "" while nobody serves.
	Node string
	// Term is Node's fencing token. While nobody serves it stays as it was, or is 0.
	// No Client ever reports a lower one than it has before.
	Term uint64
	// Stale is nil while etcd confirms the answer. Otherwise it says why etcd
	// does not, and Node and Term are the last that it did confirm.
	Stale error
}

func leaderOf(v *follow.View) Leader { return Leader{Node: v.Node, Term: v.Term, Stale: v.Err} }

// Leader returns the latest answer from memory, so it is cheap enough for every
// request. It waits only for a new client's first read, and fails while etcd has never answered.
func (c *Client) Leader(ctx context.Context) (Leader, error) {
	for v := range c.follower.Views(ctx) {
		if v.Records == nil {
			return Leader{}, v.Err
		}
		return leaderOf(v), nil
	}
	return Leader{}, c.follower.Ended(ctx)
}

// Watch yields the latest answer, and then each change of the node, the term or
// whether it is stale, until ctx ends or the client is closed. A slow loop skips to the latest.
func (c *Client) Watch(ctx context.Context) iter.Seq[Leader] {
	return func(yield func(Leader) bool) {
		for v := range c.follower.Changes(ctx) {
			if !yield(leaderOf(v)) {
				return
			}
		}
	}
}

// Demand is for a client that gets no answer from the service. It waits, through
// any etcd outage, for an active node that has been alive since the call, and
// meanwhile lets standbys with `takeover: on_demand` take over. It never ends a
// term or shortens a safety wait.
//
// A node that is active already may just have died, so Demand returns it only
// once it has outlived its lease: after about lease_ttl plus 2 to 3 seconds.
func (c *Client) Demand(ctx context.Context) (Leader, error) {
	v, err := c.follower.Demand(ctx, nil)
	if err != nil {
		return Leader{}, err
	}
	return leaderOf(v), nil
}
