//go:build pins

// Package pins keeps modules in go.mod until their users land.
package pins

import (
	_ "github.com/agnivade/levenshtein"
	_ "github.com/coreos/go-systemd/v22/daemon"
	_ "github.com/mdlayher/arp"
	_ "github.com/mdlayher/ndp"
	_ "github.com/prometheus/client_golang/prometheus/promhttp"
	_ "github.com/urfave/cli/v2"
	_ "github.com/vishvananda/netlink"
	_ "go.etcd.io/etcd/client/v3"
	_ "go.etcd.io/etcd/server/v3/embed"
	_ "go.yaml.in/yaml/v3"
	_ "golang.org/x/text/encoding/unicode"
	_ "pgregory.net/rapid"
)
