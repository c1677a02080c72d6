package preflight

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/config"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
	"baton/internal/sys/sdunit"
)

const (
	unitWait = 5 * time.Second
	// readsAnyFile are the capabilities that make a file's mode moot.
	readsAnyFile = 1<<unix.CAP_DAC_OVERRIDE | 1<<unix.CAP_DAC_READ_SEARCH
)

// ForUnit finds the files that root can use and the user of baton's unit cannot, as after a copy made by root.
// It finds nothing unless this process is root's, and systemd has a unit that reads these very settings.
func ForUnit(ctx context.Context, cfg config.Config) error {
	if os.Geteuid() != 0 || cfg.File == "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, unitWait)
	defer cancel()
	unit, facts := unitThatReads(ctx, cfg.File)
	if facts.User == "" || facts.AmbientCapabilities&readsAnyFile != 0 {
		return nil
	}
	var found config.Problems
	err := bounded.OnDisk(ctx, cfg.Dir, func() error {
		runsAs, err := account.Find(facts.User)
		if err != nil || runsAs.UID == 0 {
			return err
		}
		runsAs.Groups = slices.Concat(runsAs.Groups, groupIDs(facts.Groups))
		found = outOfReach(cfg, unit, runsAs)
		return nil
	})
	if err != nil { // a hung disk has been reported, and a user may exist only while the unit runs
		return nil
	}
	return found.Err()
}

// unitThatReads returns nothing on a host without systemd.
func unitThatReads(ctx context.Context, file string) (string, sdunit.Facts) {
	conn, err := sdunit.Dial(ctx, ctx, sdunit.SystemBus())
	if err != nil {
		return "", sdunit.Facts{}
	}
	defer conn.Close()
	names := func(arg string) bool {
		arg = filepath.Clean(strings.TrimPrefix(arg, "--config="))
		return arg == file || arg == filepath.Dir(file)
	}
	for _, unit := range []string{"baton.service", "baton@" + strings.TrimSuffix(filepath.Base(file), ".yaml") + ".service"} {
		if facts, err := conn.Facts(ctx, unit); err == nil && slices.ContainsFunc(facts.Command, names) {
			return unit, facts
		}
	}
	return "", sdunit.Facts{}
}

func groupIDs(names []string) (ids []uint32) {
	for _, name := range names {
		if group, err := user.LookupGroup(name); err == nil {
			name = group.Gid
		}
		if id, err := strconv.ParseUint(name, 10, 32); err == nil {
			ids = append(ids, uint32(id))
		}
	}
	return ids
}

// usedFile is one that baton opens or runs as its own user.
type usedFile struct {
	key, path string
	access    uint32
}

func usedFiles(cfg config.Config) []usedFile {
	var files []usedFile
	add := func(key, path string, access uint32) {
		if path != "" {
			files = append(files, usedFile{key, program.InDir(cfg.Dir, path), access})
		}
	}
	read := func(key string, paths ...string) {
		for _, path := range paths {
			add(key, path, unix.R_OK)
		}
	}
	read("", cfg.File)
	read("etcd.tls.ca", cfg.Etcd.TLS.CA)
	read("etcd.tls.cert", cfg.Etcd.TLS.Cert)
	read("etcd.tls.key", cfg.Etcd.TLS.Key)
	read("etcd.password_file", cfg.Etcd.PasswordFile)
	read("http.token_file", cfg.HTTP.TokenFile)
	read("http.tls.cert", cfg.HTTP.TLS.Cert)
	read("http.tls.key", cfg.HTTP.TLS.Key)
	if cfg.WitnessOnly {
		return files
	}
	read("postgresql.password_file", cfg.PostgreSQL.PasswordFile)
	for _, check := range cfg.Health.Active.Flatten() {
		read("health.active", check.CA)
	}
	for _, check := range cfg.Health.Standby.Flatten() {
		read("health.standby", check.CA)
	}
	for _, agent := range cfg.Fence.Agents {
		read("fence.agents", slices.Sorted(maps.Values(agent.Secrets))...)
		for _, node := range slices.Sorted(maps.Keys(agent.Nodes)) {
			read("fence.agents", slices.Sorted(maps.Values(agent.Nodes[node].Secrets))...)
		}
	}
	for _, named := range cfg.Commands() {
		path := program.FirstPath(named.Command.Shell)
		if len(named.Command.Argv) > 0 {
			path = named.Command.Argv[0]
		}
		if named.Command.User == "" && strings.Contains(path, "/") {
			add(named.Key, path, unix.X_OK)
		}
	}
	return files
}

// outOfReach names each file once. What root cannot use either is for the other checks.
func outOfReach(cfg config.Config, unit string, runsAs *account.Account) (found config.Problems) {
	seen := map[string]bool{}
	for _, file := range usedFiles(cfg) {
		try := func() error { return unix.Faccessat(unix.AT_FDCWD, file.path, file.access, unix.AT_EACCESS) }
		if seen[file.path] || try() != nil || !errors.Is(runsAs.WithFiles(try), unix.EACCES) {
			continue
		}
		seen[file.path] = true
		verb := "read"
		if file.access == unix.X_OK {
			verb = "run"
		}
		found = append(found, cfg.Problem(file.key, "%s runs as %s, who cannot %s %s; %s", unit, runsAs.Name, verb, file.path, remedy(file.path, cfg.Dir, runsAs)))
	}
	return found
}

// remedy covers the folders on the way too. It opens none but baton's own.
func remedy(path, ownDir string, runsAs *account.Account) string {
	closed := []string{path}
	for dir := filepath.Dir(path); dir != "/"; dir = filepath.Dir(dir) {
		if runsAs.WithFiles(func() error { return unix.Faccessat(unix.AT_FDCWD, dir, unix.X_OK, unix.AT_EACCESS) }) == nil {
			break
		}
		if !strings.HasPrefix(dir+"/", ownDir+"/") {
			return fmt.Sprintf("that user cannot enter %s, so move the file to %s", dir, ownDir)
		}
		closed = slices.Insert(closed, 0, dir)
	}
	return fmt.Sprintf("run `chgrp %s %s && chmod g+rX %[2]s`", groupName(runsAs.GID), strings.Join(closed, " "))
}

func groupName(id uint32) string {
	if group, err := user.LookupGroupId(fmt.Sprint(id)); err == nil {
		return group.Name
	}
	return fmt.Sprint(id)
}
