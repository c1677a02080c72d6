package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"baton/hooks"
	"baton/internal/sys/account"
)

// PostgreSQL turns the built-in driver on, if DataDir is set. Paths are absolute after Finish.
type PostgreSQL struct {
	PostgreSQLServer
	PasswordFile string         `json:"password_file,omitempty"`
	Clients      []netip.Prefix `json:"clients,omitempty"`
	// Async is `synchronous: false`: no commit waits for this node, so it is not promoted.
	Async          bool          `json:"async,omitempty"`
	MinSynchronous int           `json:"min_synchronous,omitempty"`
	Clone          hooks.Command `json:"clone,omitzero"`
}

// PostgreSQLServer says which server is meant. It is all that a demotion needs, so a Step carries it.
type PostgreSQLServer struct {
	DataDir   string `json:"data_dir,omitempty"`
	BinDir    string `json:"bin_dir,omitempty"` // empty: found by the database's version
	SocketDir string `json:"socket_dir,omitempty"`
	Port      int    `json:"port,omitempty"`
	User      string `json:"user,omitempty"`
}

// IsSet reports whether the driver is on.
func (s PostgreSQLServer) IsSet() bool { return s.DataDir != "" }

// RunsPostgreSQL reports whether this node has a server. A witness may share the group's file, and has none.
func (c Config) RunsPostgreSQL() bool { return c.PostgreSQL.IsSet() && !c.WitnessOnly }

const (
	postgresqlSection = "postgresql."
	// maxPostgreSQLName is where PostgreSQL cuts the name by which a commit waits for a standby.
	maxPostgreSQLName = 63
	// maxSocketDir leaves room for the socket's own name in sockaddr_un.
	maxSocketDir = 90
)

var (
	networkList = list(parseAddress, netip.Prefix.String)
	// negated is for a setting that is on by default, so that its field's zero value is the default.
	negated = scalar(func(s string) (bool, error) {
		on, err := parseBool(s)
		return !on, err
	}, func(off bool) string { return strconv.FormatBool(!off) })
)

func (c *Config) finishPostgreSQL() {
	p := &c.PostgreSQL
	if p.IsSet() {
		p.Port, p.User, p.SocketDir = cmp.Or(p.Port, 5432), cmp.Or(p.User, "postgres"), cmp.Or(p.SocketDir, "/var/run/postgresql")
		for _, path := range []*string{&p.DataDir, &p.BinDir, &p.SocketDir, &p.PasswordFile} {
			if filepath.IsAbs(*path) {
				*path = filepath.Clean(*path)
			} else if *path != "" {
				*path = filepath.Join(c.Dir, *path)
			}
		}
		if _, given := c.Origins["takeover"]; !given {
			c.Takeover = TakeoverInSync
		}
		if port := (Port{Number: uint16(p.Port)}); int(port.Number) == p.Port && !slices.Contains(c.Fence.Ports, port) {
			c.Fence.Ports = append(slices.Clone(c.Fence.Ports), port)
		}
	}
	c.Stack = c.Stack.written()
	if p.IsSet() {
		c.Stack = slices.Insert(slices.Clone(c.Stack), 0, Step{Kind: StepPostgreSQL, Name: string(StepPostgreSQL), User: p.User, PostgreSQL: p.PostgreSQLServer})
	}
}

// keepPostgreSQLStep puts the step of the running server in place of one that a reload has brought.
func (c *Config) keepPostgreSQLStep(old Config) {
	if len(c.Stack) > 0 && c.Stack[0].Kind == StepPostgreSQL && old.PostgreSQL.IsSet() {
		c.Stack = slices.Concat(old.Stack[:1], c.Stack[1:])
	}
}

// written returns the stack without the step that the postgresql block stands for.
func (steps Stack) written() Stack {
	if len(steps) == 0 || steps[0].Kind != StepPostgreSQL {
		return steps
	}
	if len(steps) == 2 && steps[1].isAddress() {
		return nil
	}
	return steps[1:]
}

func (v *validator) postgresql() {
	const dataDir = "postgresql.data_dir"
	p := v.PostgreSQL
	if !p.IsSet() {
		used := p.PostgreSQLServer != PostgreSQLServer{} || p.PasswordFile != "" || len(p.Clients) > 0 || p.Async || p.MinSynchronous != 0 || p.Clone.IsSet()
		v.refuse(used, dataDir, "required by the other postgresql settings, and it takes a restart to set it")
		return
	}
	if p.PasswordFile == "" {
		v.required("postgresql.password_file")
	}
	v.refuse(filepath.Dir(p.DataDir) == "/", dataDir, "must be a folder within one that %s owns, such as /var/lib/postgresql/baton/data", p.User)
	v.refuse(strings.ContainsFunc(p.DataDir, unicode.IsControl), dataDir, "must not contain control characters")
	v.refuse(strings.ContainsFunc(p.SocketDir, unicode.IsControl) || strings.ContainsAny(p.SocketDir, `,"`), "postgresql.socket_dir",
		"must be one folder, with no comma, quote or control character in its name")
	v.refuse(len(p.SocketDir) > maxSocketDir, "postgresql.socket_dir", "longer than the limit of %d bytes", maxSocketDir)
	v.refuse(p.Port < 1 || p.Port > 65535, "postgresql.port", "must be from 1 to 65535")
	v.refuse(p.MinSynchronous < 0 || p.MinSynchronous > MaxListItems, "postgresql.min_synchronous", "must be from 0 to %d", MaxListItems)
	v.report("postgresql.user", account.CheckName(p.User))
	v.refuse(len(v.Node) > maxPostgreSQLName, "node", "PostgreSQL takes at most %d bytes of a standby's name; choose a shorter one", maxPostgreSQLName)
	v.refuse(v.Takeover != TakeoverInSync, "takeover", "must be in_sync with postgresql, or a failover could lose commits; remove it")
	v.refuse(v.Health.CheckHealth.IsSet(), "health.check_health", "cannot be combined with postgresql; use health.active and health.standby for checks of your own")
	v.refuse(v.Health.Position.IsSet(), "health.position", "cannot be combined with postgresql, which knows its own position; remove it")
}

// postgresqlProblem describes a finding of the driver, whose Part is a key of the block.
func (c Config) postgresqlProblem(part, format string, args ...any) Problem {
	return c.Problem(postgresqlSection+cmp.Or(part, "data_dir"), "%s", fmt.Sprintf(format, args...))
}
