package embedded

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/client/pkg/v3/transport"
	"go.etcd.io/etcd/server/v3/embed"
)

// Config describes one member.
type Config struct {
	Name      string // "default" if empty
	DataDir   string // required; made if it is missing
	ClientURL string // such as http://127.0.0.1:2379; https needs TLS
	PeerURL   string // such as http://127.0.0.1:2380; https needs TLS

	// ListenEverywhere binds every address of the host, for URLs with a host name: etcd binds no name.
	ListenEverywhere bool

	// Members maps every member's name, this one's included, to its peer URL.
	// Empty means a cluster of one. It counts only while DataDir is new.
	Members map[string]string
	// Join says that the cluster already runs and has been told of this member.
	Join bool

	TLS        *TLS          // nil if no URL is https
	QuotaBytes int64         // the most that the store may grow to; 0 is etcd's default, 2 GiB
	TokenTTL   time.Duration // life of an unused login token, in whole seconds; 0 is etcd's default
	BcryptCost uint          // of passwords; 0 is etcd's default
	NoSync     bool          // skip fsync: a crash loses acknowledged writes, so for tests and demos only
	Logger     *slog.Logger  // gets etcd's errors; nil is quiet
}

// TLS names the PEM files for https URLs. Clients and peers must present a
// certificate signed by CA.
type TLS struct{ CA, Cert, Key string }

func (c Config) etcdConfig(stopping *atomic.Bool) (*embed.Config, error) {
	if c.DataDir == "" {
		return nil, errors.New("no data directory is set")
	}
	ec := embed.NewConfig()
	ec.Name, ec.Dir = cmp.Or(c.Name, "default"), c.DataDir

	var err error
	if ec.ListenClientUrls, ec.ClientTLSInfo, err = c.listener("client", c.ClientURL); err != nil {
		return nil, err
	}
	if ec.ListenPeerUrls, ec.PeerTLSInfo, err = c.listener("peer", c.PeerURL); err != nil {
		return nil, err
	}
	ec.AdvertiseClientUrls, ec.AdvertisePeerUrls = ec.ListenClientUrls, ec.ListenPeerUrls
	if c.ListenEverywhere {
		ec.ListenClientUrls, ec.ListenPeerUrls = everywhere(ec.ListenClientUrls[0]), everywhere(ec.ListenPeerUrls[0])
	}
	// A host with several addresses may call from one that its certificate does not name.
	// The CA's signature is what admits a peer, as it does a client.
	ec.PeerTLSInfo.SkipClientSANVerify = true

	members := c.Members
	if len(members) == 0 {
		members = map[string]string{ec.Name: c.PeerURL}
	}
	if _, ok := members[ec.Name]; !ok {
		return nil, fmt.Errorf("%q is not among the members; add it", ec.Name)
	}
	var pairs []string
	for _, name := range slices.Sorted(maps.Keys(members)) {
		pairs = append(pairs, name+"="+members[name])
	}
	ec.InitialCluster = strings.Join(pairs, ",")
	if c.Join {
		ec.ClusterState = embed.ClusterStateFlagExisting
	}

	// etcd keeps every revision until its quota is full, unless it compacts.
	ec.AutoCompactionMode, ec.AutoCompactionRetention = embed.CompactorModePeriodic, "10m"
	ec.QuotaBackendBytes = c.QuotaBytes
	ec.UnsafeNoFsync = c.NoSync
	ec.BcryptCost = cmp.Or(c.BcryptCost, ec.BcryptCost)
	ec.EnableGRPCGateway = false
	if c.TokenTTL > 0 {
		ec.AuthTokenTTL = uint(max(c.TokenTTL/time.Second, 1))
	}
	ec.ZapLoggerBuilder = embed.NewZapLoggerBuilder(newZap(c.Logger, stopping))
	return ec, nil
}

func everywhere(u url.URL) []url.URL {
	u.Host = "0.0.0.0:" + u.Port() // Go listens on IPv6 too
	return []url.URL{u}
}

func (c Config) listener(kind, raw string) ([]url.URL, transport.TLSInfo, error) {
	var info transport.TLSInfo
	u, err := url.Parse(raw)
	if err != nil || u.Port() == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, info, fmt.Errorf("%s URL %q must look like http://ADDRESS:PORT or https://ADDRESS:PORT", kind, raw)
	}
	if u.Scheme == "https" {
		if c.TLS == nil || c.TLS.CA == "" || c.TLS.Cert == "" || c.TLS.Key == "" {
			return nil, info, fmt.Errorf("%s URL %q needs a CA, a certificate and a key", kind, raw)
		}
		info = transport.TLSInfo{TrustedCAFile: c.TLS.CA, CertFile: c.TLS.Cert, KeyFile: c.TLS.Key, ClientCertAuth: true}
	}
	return []url.URL{*u}, info, nil
}
