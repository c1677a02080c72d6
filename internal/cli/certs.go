package cli

import (
	"fmt"
	"path/filepath"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
)

func certsCommand() *cli.Command {
	return &cli.Command{
		Name:      "certs",
		Usage:     "make a CA and the certificates for embedded etcd",
		ArgsUsage: "[NODE...]",
		Description: "Makes a folder for each NODE, or for every member, with the three files that etcd.tls names. A NODE that is no member " +
			"gets a client's certificate. Nothing is overwritten: to renew, move the node's folder away and run this again.",
		Flags:  settingsFlags(&cli.StringFlag{Name: "dir", Value: "baton-certs", TakesFile: true, Usage: "keep the CA and the nodes' folders in `DIR`"}),
		Action: runCerts,
	}
}

func runCerts(c *cli.Context) error {
	cfg, err := loadConfig(c)
	if err != nil {
		return err
	}
	files, cluster, dir := cfg.Etcd.TLS, cfg.Etcd.Embedded, c.String("dir")
	names := config.TLS{CA: filepath.Base(files.CA), Cert: filepath.Base(files.Cert), Key: filepath.Base(files.Key)}
	switch {
	case len(cluster.Members) == 0:
		return usageErrorf("etcd.embedded.members is not set; an outside etcd's certificates come from whoever runs it")
	case !files.IsSet():
		return usageErrorf("etcd.tls is not set; add `tls: {ca: tls/ca.pem, cert: tls/node.pem, key: tls/node.key}` under etcd")
	case names.CA == names.Cert || names.CA == names.Key || names.Cert == names.Key:
		return usageErrorf("etcd.tls.ca, .cert and .key need three different file names")
	case dir == "":
		return usageErrorf("--dir is empty; give a folder or leave the option out")
	}
	nodes := c.Args().Slice()
	for _, node := range nodes {
		if err := config.CheckName(node); err != nil {
			return usageError{err}
		}
	}
	if len(nodes) == 0 {
		for _, m := range cluster.Members {
			nodes = append(nodes, m.Node)
		}
	}
	ca, made, err := certs.Open(dir, cfg.Service)
	if err != nil {
		return err
	}
	verb := map[bool]string{true: "made", false: "kept"}
	fmt.Fprintf(c.App.Writer, "%s the CA in %s; keep %s safe, as no host needs it\n", verb[made], dir, certs.CAKey)
	for _, node := range nodes {
		m, listed := cluster.Member(node)
		expires, made, err := ca.Issue(node, m.Host(), names)
		if err != nil {
			return err
		}
		kind := "a client"
		if listed {
			kind = "the member at " + m.Host()
		}
		fmt.Fprintf(c.App.Writer, "%s %s for %s, valid until %s\n", verb[made], filepath.Join(dir, node), kind, expires.Format(time.DateOnly))
	}
	fmt.Fprintf(c.App.Writer, "copy each node's files to its host, as %s, %s and %s\n", files.CA, files.Cert, files.Key)
	return nil
}
