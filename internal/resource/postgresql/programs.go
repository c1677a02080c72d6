package postgresql

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"baton/hooks"
	"baton/internal/resource/postgresql/rules"
)

const (
	oldestVersion = 13
	// newestVersion only bounds the search.
	newestVersion = 40
)

// findBin returns the folder with the programs for a major version, or for 0 the newest that is installed.
func (s *server) findBin(version int) (string, error) {
	if version != 0 && version < oldestVersion {
		return "", fmt.Errorf("the database is of PostgreSQL %d, and baton needs %d or later", version, oldestVersion)
	}
	var folders []string
	for v := newestVersion; v >= oldestVersion; v-- {
		if v == version || version == 0 {
			folders = append(folders, fmt.Sprintf("/usr/lib/postgresql/%d/bin", v), fmt.Sprintf("/usr/pgsql-%d/bin", v), fmt.Sprintf("/usr/libexec/postgresql%d", v))
		}
	}
	if onPath, err := exec.LookPath("postgres"); err == nil {
		if onPath, err = filepath.EvalSymlinks(onPath); err == nil {
			folders = append(folders, filepath.Dir(onPath))
		}
	}
	if s.BinDir != "" {
		folders = []string{s.BinDir}
	}
	i := slices.IndexFunc(folders, func(dir string) bool { _, err := os.Stat(filepath.Join(dir, "postgres")); return err == nil })
	switch {
	case i >= 0:
		return folders[i], nil
	case s.BinDir != "":
		return "", fmt.Errorf("%s has no program named postgres", s.BinDir)
	case version != 0:
		return "", fmt.Errorf("PostgreSQL %d is not found; install it, or set postgresql.bin_dir", version)
	}
	return "", errors.New("PostgreSQL is not found; install it, or set postgresql.bin_dir")
}

// cleanShell keeps variables that were meant for a client from diverting the server and its tools.
const cleanShell = `unset PGDATA PGHOST PGHOSTADDR PGPORT PGUSER PGDATABASE PGPASSWORD PGPASSFILE PGSERVICE PGOPTIONS PGAPPNAME PGTARGETSESSIONATTRS; umask 077; `

// shell runs a fixed script as the database's user, and returns what it prints. All that varies is in args.
// Unless it starts a daemon, it ends with this process.
func (s *server) shell(ctx context.Context, daemon bool, script string, args ...string) (string, error) {
	result := s.host.Run(ctx, hooks.Spec{
		Command:       hooks.Command{Argv: append([]string{"/bin/sh", "-c", cleanShell + "cd /; " + script, "baton-postgresql"}, args...)},
		CaptureStdout: true, StdoutLimit: 64 << 10, KillLeftovers: !daemon,
	})
	if result.Warning = ""; !result.OK() { // it is about a working directory that the script does not use
		return "", errors.New(result.String())
	}
	return result.Stdout, nil
}

// tool runs one of PostgreSQL's programs, in English.
func (s *server) tool(ctx context.Context, version int, name string, args ...string) (string, error) {
	bin, err := s.findBin(version)
	if err != nil {
		return "", err
	}
	out, err := s.shell(ctx, false, `LC_ALL=C exec "$@"`, append([]string{filepath.Join(bin, name)}, args...)...)
	if err != nil {
		return "", fmt.Errorf("%s failed: %w", name, err)
	}
	return out, nil
}

// control is what pg_controldata prints, by label.
type control map[string]string

func (s *server) control(ctx context.Context) (control, error) {
	out, err := s.tool(ctx, s.version(), "pg_controldata", "-D", s.DataDir)
	return parseControl(out), err
}

func parseControl(text string) control {
	c := control{}
	for line := range strings.Lines(text) {
		label, value, _ := strings.Cut(line, ":")
		c[label] = strings.TrimSpace(value)
	}
	return c
}

// limits are those of the primary that wrote the WAL, as far as it has been replayed.
func (c control) limits() rules.Limits {
	limits := rules.Limits{}
	for name, label := range rules.LimitLabels {
		limits[name], _ = strconv.Atoi(c[label]) // 0 asks for nothing
	}
	return limits
}

// meets reports whether the last checkpoint is at or past the floor, as it is after a clean stop.
func (c control) meets(floor reached) bool {
	system, err1 := strconv.ParseUint(c["Database system identifier"], 10, 64)
	checkpoint, err2 := rules.ParseLSN(c["Latest checkpoint location"])
	return err1 == nil && err2 == nil && floor.metBy(system, checkpoint)
}

// lackingLimits returns the limits that a hot standby needs beyond those in its files.
func (s *server) lackingLimits(ctx context.Context, bin string) (rules.Limits, error) {
	const script = `bin=$1 data=$2; shift 2; LC_ALL=C "$bin/pg_controldata" -D "$data" || exit
for name; do printf '%s: ' "$name"; "$bin/postgres" -D "$data" -C "$name" || exit; done`
	out, err := s.shell(ctx, false, script, append([]string{bin, s.DataDir}, rules.LimitNames()...)...)
	if err != nil {
		return nil, fmt.Errorf("PostgreSQL cannot read its settings: %w", err)
	}
	c, own := parseControl(out), rules.Limits{}
	for _, name := range rules.LimitNames() {
		own[name], _ = strconv.Atoi(c[name]) // then the control file's applies
	}
	return own.Lacking(c.limits()), nil
}
