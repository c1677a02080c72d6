package postgresql

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
)

// Origin is where Init got the database.
type Origin uint8

// The origins.
const (
	Created Origin = iota
	Adopted
	// Known: it was the group's already, and nothing has changed.
	Known
)

// Init makes the database in an empty data directory, or makes the one that is there the group's. It starts nothing.
// host must have its Config. The role for replication is made later, by the first primary.
func Init(ctx context.Context, host resource.Host) (Origin, error) {
	settings := host.Config.PostgreSQL
	s := &server{PostgreSQLServer: settings.PostgreSQLServer, host: host}
	if _, err := readPassword(settings.PasswordFile); err != nil {
		return 0, fmt.Errorf("postgresql.password_file: %w", err)
	}
	if err := s.makeFolders(); err != nil {
		return 0, err
	}
	unlock, err := s.lock(ctx, 0)
	if err != nil {
		return 0, err
	}
	defer unlock()
	switch {
	case s.isAdopted():
		return Known, nil
	case s.system() != 0:
		return Adopted, s.takeOn(ctx)
	}
	if err := s.checkVacant(); err != nil {
		return 0, err
	}
	return Created, s.create(ctx)
}

func (s *server) create(ctx context.Context) error {
	incoming := s.inHome(incomingDir)
	if err := s.asOwner(func() error { return os.RemoveAll(incoming) }); err != nil {
		return err
	}
	_, err := s.tool(ctx, 0, "initdb", "-D", incoming, "--data-checksums", "--auth-local=peer", "--auth-host=scram-sha-256",
		"--encoding=UTF8", "--locale=C.UTF-8", "--lc-messages=C")
	if err != nil {
		return err
	}
	if err := s.write(filepath.Join(incoming, standbySignal), ""); err != nil {
		return err
	}
	if err := s.move(incoming, s.DataDir); err != nil {
		return err
	}
	_, err = s.configure()
	return errors.Join(err, s.adopt())
}

// takeOn adopts a database that was set up by other means.
func (s *server) takeOn(ctx context.Context) error {
	if _, runs := s.postmaster(); runs {
		return fmt.Errorf("PostgreSQL is running in %s; stop it, and keep it from starting at boot, since baton starts it from now on", s.DataDir)
	}
	bin, err := s.findBin(s.version())
	if err != nil {
		return err
	}
	if !s.exists(s.inData(mainConf)) {
		if err := s.gatherSettings(); err != nil {
			return err
		}
	}
	level, err := s.shell(ctx, false, `exec "$@"`, filepath.Join(bin, "postgres"), "-D", s.DataDir, "-C", "wal_level")
	if err != nil {
		return fmt.Errorf("PostgreSQL cannot read its settings: %w", err)
	}
	control, err := s.control(ctx)
	if err != nil {
		return err
	}
	if strings.TrimSpace(level) == "minimal" || control["wal_level setting"] == "minimal" {
		return errors.New("wal_level is minimal, which allows no standby; set it to replica, and start and stop the server once")
	}
	if err := s.keepReadOnly(); err != nil {
		return err
	}
	if _, err := s.configure(); err != nil {
		return err
	}
	return s.adopt()
}

// gatherSettings copies Debian's into the data directory, so that each copy of the database brings them along.
func (s *server) gatherSettings() error {
	root := cmp.Or(os.Getenv("PG_CLUSTER_CONF_ROOT"), "/etc/postgresql")    // as Debian's own tools have it
	candidates, _ := filepath.Glob(filepath.Join(root, "*", "*", mainConf)) // the pattern is sound
	for _, path := range candidates {
		text, err := s.read(path)
		if err != nil || !strings.Contains(text, rules.Quote(s.DataDir)) {
			continue
		}
		dir := filepath.Dir(path)
		err = s.asOwner(func() error {
			err := errors.Join(copyFile(s.inData(hbaConf), filepath.Join(dir, hbaConf)),
				unlessMissing(copyFile(s.inData("pg_ident.conf"), filepath.Join(dir, "pg_ident.conf"))), os.MkdirAll(s.inData("conf.d"), 0o700))
			parts, _ := filepath.Glob(filepath.Join(dir, "conf.d", "*.conf"))
			for _, part := range parts {
				err = errors.Join(err, copyFile(s.inData("conf.d/"+filepath.Base(part)), part))
			}
			return err
		})
		if err != nil {
			return err
		}
		text, _ = rules.Disable(text, append([]string{"stats_temp_directory"}, rules.Places...))
		s.warn("the settings in %s are copied into %s, and only the copies count from now on; write `disabled` into %s/start.conf", dir, s.DataDir, dir)
		return s.write(s.inData(mainConf), text)
	}
	return fmt.Errorf("%s has no %s; copy the server's settings and its %s there", s.DataDir, mainConf, hbaConf)
}

// isOfScripts reports whether the database was set up by the scripts that came before the driver. They kept the same rules.
func (s *server) isOfScripts() bool {
	text, _ := s.read(s.inData(mainConf)) // then it is not
	parent := filepath.Dir(s.DataDir)
	return strings.Contains(text, "\ninclude '../node.conf'\n") && s.exists(filepath.Join(parent, syncConf)) && !s.exists(filepath.Join(parent, rewindingFile))
}

// inheritScripts takes over their wait list and their upstream, so that a running server notices no change.
func (s *server) inheritScripts() error {
	if s.exists(s.inHome(adoptedFile)) || !s.isOfScripts() {
		return nil
	}
	parent := filepath.Dir(s.DataDir)
	upstream, _ := s.read(filepath.Join(parent, upstreamConf)) // then there is none
	err := errors.Join(s.write(s.inHome(syncConf), syncText(s.waitListIn(filepath.Join(parent, syncConf)))), s.write(s.inHome(upstreamConf), upstream))
	if err != nil {
		return err
	}
	return s.adopt()
}
