package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/etcdmember/certs"
)

func certsCommand() *cli.Command {
	return &cli.Command{
		Name:      "certs",
		Usage:     "make a CA and the certificates for embedded etcd",
		ArgsUsage: "[NODE[=ADDRESS]...]",
		Description: "Makes a folder for each NODE, or for every member, with the three files that etcd.tls names. A NODE that is no member " +
			"gets a client's certificate, unless it has an ADDRESS. Where there are no settings, give each NODE its ADDRESS, or add --client. " +
			"Nothing is overwritten: to renew, move the node's certificate and key away and run this again.",
		Flags: settingsFlags(
			&cli.StringFlag{Name: "dir", Value: "baton-certs", TakesFile: true, Usage: "keep the CA and the nodes' folders in `DIR`"},
			&cli.BoolFlag{Name: "client", Usage: "where there are no settings: a NODE without an ADDRESS runs no member"},
		),
		Action: runCerts,
	}
}

// certsSettings falls back on the copy that `baton init` leaves in each node's folder, and then on none.
func certsSettings(c *cli.Context, dir string) (cfg config.Config, found bool, err error) {
	cfg, err = loadConfig(c)
	_, statErr := os.Stat(config.DefaultFile)
	named := cmp.Or(c.String("config"), os.Getenv("BATON_CONFIG"))
	if none := named == config.NoFile || named == "" && statErr != nil; err == nil || !none {
		return cfg, true, err
	}
	folders, _ := os.ReadDir(dir) // the CA's absence is reported later
	for _, folder := range folders {
		if cfg, err := config.Load(config.Sources{File: filepath.Join(dir, folder.Name(), "baton.yaml")}); err == nil {
			return cfg, true, nil
		}
	}
	cfg = config.Config{}
	cfg.Etcd.TLS = config.TLS{CA: "ca.pem", Cert: "node.pem", Key: "node.key"}
	return cfg, false, nil
}

// certsNodes returns whom the certificates are for. A mere client has no address.
func certsNodes(c *cli.Context, cfg config.Config, hasSettings bool) (nodes []config.EtcdMember, err error) {
	if c.NArg() == 0 && !hasSettings {
		return nil, usageErrorf("there are no settings here to list the members; name the group's file with -c FILE")
	} else if c.NArg() == 0 {
		return cfg.Etcd.Embedded.Members, nil
	}
	for _, arg := range c.Args().Slice() {
		node, address, given := strings.Cut(arg, "=")
		if err := config.CheckName(node); err != nil {
			return nil, usageError{err}
		}
		m, listed := cfg.Etcd.Embedded.Member(node)
		switch {
		case given:
			wanted, err := cfg.NewEtcdMember(node, address, nil)
			if err != nil {
				return nil, usageError{err}
			}
			if listed && wanted.Host() != m.Host() {
				return nil, usageErrorf("etcd.embedded.members has %s at %s, not at %s; correct one of the two", node, m.Host(), wanted.Host())
			}
			m = wanted
		case !hasSettings && !c.Bool("client"):
			return nil, usageErrorf("there are no settings here to say whether %s runs an etcd member; name the group's file with -c FILE, or type %[1]s=ADDRESS for a member, or add --client", node)
		}
		nodes = append(nodes, config.EtcdMember{Node: node, Address: m.Address})
	}
	return nodes, nil
}

// mayMakeCA refuses where a new CA is more likely a wrong folder: the cluster would refuse its certificates.
func mayMakeCA(c *cli.Context, cfg config.Config, nodes []config.EtcdMember) error {
	dir, members := c.String("dir"), cfg.Etcd.Embedded.Members
	forAll := len(members) > 0 && !slices.ContainsFunc(members, func(m config.EtcdMember) bool { return !slices.Contains(nodes, m) })
	_, err := os.Stat(cfg.Etcd.TLS.CA)
	if certs.HasAuthority(dir) || forAll && (c.IsSet("dir") || err != nil) {
		return nil
	}
	return fmt.Errorf("there is no CA in %s, and the members would refuse a certificate from a new one; name the folder that has %s with --dir. For a new CA, name an empty folder with --dir, and no NODE", dir, certs.CAKey)
}

func runCerts(c *cli.Context) error {
	dir := c.String("dir")
	cfg, hasSettings, err := certsSettings(c, dir)
	if err != nil {
		return err
	}
	files := cfg.Etcd.TLS
	names := config.TLS{CA: filepath.Base(files.CA), Cert: filepath.Base(files.Cert), Key: filepath.Base(files.Key)}
	switch {
	case hasSettings && len(cfg.Etcd.Embedded.Members) == 0:
		return usageErrorf("etcd.embedded.members is not set; an outside etcd's certificates come from whoever runs it")
	case !files.IsSet():
		return usageErrorf("etcd.tls is not set; add `tls: {ca: tls/ca.pem, cert: tls/node.pem, key: tls/node.key}` under etcd")
	case names.CA == names.Cert || names.CA == names.Key || names.Cert == names.Key:
		return usageErrorf("etcd.tls.ca, .cert and .key need three different file names")
	case dir == "":
		return usageErrorf("--dir is empty; give a folder or leave the option out")
	}
	nodes, err := certsNodes(c, cfg, hasSettings)
	if err == nil {
		err = mayMakeCA(c, cfg, nodes)
	}
	if err != nil {
		return err
	}
	ca, made, err := certs.Open(dir, cfg.Service)
	if err != nil {
		return err
	}
	verb := map[bool]string{true: "made", false: "kept"}
	fmt.Fprintf(c.App.Writer, "%s the CA in %s; keep %s safe, as no host needs it\n", verb[made], dir, certs.CAKey)
	for _, m := range nodes {
		expires, made, err := ca.Issue(m.Node, m.Host(), names)
		if err != nil {
			return err
		}
		kind := "a client"
		if m.Address != "" {
			kind = "the member at " + m.Host()
		}
		fmt.Fprintf(c.App.Writer, "%s %s for %s, valid until %s\n", verb[made], filepath.Join(dir, m.Node), kind, expires.Format(time.DateOnly))
	}
	fmt.Fprintf(c.App.Writer, "copy each node's files to its host, readable by baton's user, %s\n", whereOnHost(cfg, hasSettings))
	return nil
}

// whereOnHost does not give the folder of this machine's copy of the settings for the hosts'.
func whereOnHost(cfg config.Config, hasSettings bool) string {
	if !hasSettings {
		return "where etcd.tls names them"
	}
	files, note := cfg.Etcd.TLS, ""
	paths := []string{files.CA, files.Cert, files.Key}
	for i, path := range paths {
		if relative, err := filepath.Rel(cfg.Dir, path); err == nil && filepath.IsLocal(relative) {
			paths[i], note = relative, " in the folder of its settings"
		}
	}
	return fmt.Sprintf("as %s, %s and %s%s", paths[0], paths[1], paths[2], note)
}
