package keepalived

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
)

// ReportFile keeps the report beside the services' files.
const ReportFile = "report.txt"

// ThisHost reads a file as keepalived would here, or under another id.
func ThisHost(id string) Host {
	if id == "" {
		name, _ := os.Hostname()
		id, _, _ = strings.Cut(name, ".")
	}
	return Host{ID: id, HasUser: func(name string) bool {
		_, err := user.Lookup(name)
		return err == nil
	}}
}

// Write puts a file for each service in dir, and the report, which it returns. It writes all or nothing, and replaces no file.
func (im Import) Write(dir string, endpoints []string) (report string, err error) {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	var made []string
	create := func(name string, data []byte, mode fs.FileMode) error {
		path := filepath.Join(dir, name)
		out, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s exists, and the import never overwrites; nothing was written. Name another folder with --out", path)
		} else if err != nil {
			return err
		}
		made = append(made, path)
		_, err = out.Write(data)
		return errors.Join(err, out.Sync(), out.Close())
	}
	defer func() {
		if err != nil {
			for _, path := range made {
				err = errors.Join(err, os.Remove(path))
			}
		}
	}()
	for _, s := range im.Services {
		mode := fs.FileMode(0o644)
		if s.NeedsRoot() { // a script's arguments may hold a password
			mode = 0o600
		}
		if err := create(s.Name+".yaml", s.YAML(endpointsYAML(endpoints)), mode); err != nil {
			return "", err
		}
	}
	report = im.report(dir, len(endpoints) > 0)
	return report, create(ReportFile, []byte(report), 0o644)
}

func (im Import) report(dir string, hasEndpoints bool) string {
	var b strings.Builder
	for _, s := range im.Services {
		fmt.Fprintf(&b, "Wrote %s, from %s.\n", filepath.Join(dir, s.Name+".yaml"), s.Place)
	}
	b.WriteString(im.Notes.String())
	b.WriteString("\nBefore you start baton:\n")
	step := func(when bool, text string) {
		if when {
			fmt.Fprintf(&b, "  - %s\n", text)
		}
	}
	step(!hasEndpoints, "Name your etcd in etcd.endpoints, which now says "+DefaultEndpoint+". With no etcd, use `baton init --keepalived` instead.")
	step(true, "Import each host's own file. A service needs the same name and the same failback_after on all hosts.")
	step(true, "If other groups share the etcd, give the services names that those do not use.")
	step(slices.ContainsFunc(im.Services, Service.NeedsRoot),
		"The scripts keep their users. Add User=root and CapabilityBoundingSet=~ with `systemctl edit baton`.")
	step(true, "Run `baton check --online -c` on the new files. Then stop keepalived on every host.")
	return b.String()
}
