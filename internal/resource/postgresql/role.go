package postgresql

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"baton/internal/config"
	"baton/internal/resource/postgresql/rules"
)

const minPassword, maxPassword = 16, 128

// readPassword takes only what every client encodes alike. Its errors quote nothing of the file.
func readPassword(path string) (string, error) {
	data, err := config.ReadFile(path, 4<<10)
	if err != nil {
		return "", fmt.Errorf("cannot read %s: %w", path, err)
	}
	password := string(bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\ufeff"))))
	if len(password) < minPassword || len(password) > maxPassword || strings.ContainsFunc(password, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one line of %d to %d ASCII characters; `head -c 24 /dev/urandom | base64` makes one", path, minPassword, maxPassword)
	}
	return password, nil
}

// verifier is what PostgreSQL stores for a password (RFC 5803). Sending that keeps the password itself from the server and its log.
func verifier(password string, salt []byte, rounds int) string {
	salted, _ := pbkdf2.Key(sha256.New, password, salt, rounds, sha256.Size) // it fails only for a length out of range
	key := func(name string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(name))
		return mac.Sum(nil)
	}
	stored, encode := sha256.Sum256(key("Client Key")), base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$%d:%s$%s:%s", rounds, encode(salt), encode(stored[:]), encode(key("Server Key")))
}

var verifierHead = regexp.MustCompile(`^SCRAM-SHA-256\$(\d{1,6}):([^$]+)\$`)

func verifies(stored, password string) bool {
	match := verifierHead.FindStringSubmatch(stored)
	if match == nil {
		return false
	}
	rounds, _ := strconv.Atoi(match[1]) // they are digits
	salt, err := base64.StdEncoding.DecodeString(match[2])
	return err == nil && verifier(password, salt, rounds) == stored
}

// granted are the functions that pg_rewind and askSource need.
var granted = []string{
	"pg_ls_dir(text, boolean, boolean)", "pg_stat_file(text, boolean)", "pg_ls_waldir()",
	"pg_read_binary_file(text)", "pg_read_binary_file(text, bigint, bigint, boolean)",
}

// ensureRole makes the role of the standbys, with this node's password. It waits for none of them: they may need it to connect.
func (s *server) ensureRole(ctx context.Context, c *session, password string) error {
	const rounds = 4096
	type role struct {
		Exists   bool   `json:"exists"`
		Able     bool   `json:"able"`
		Password string `json:"password"`
	}
	able := "rolcanlogin and rolreplication and has_database_privilege(oid, 'postgres', 'connect')"
	for _, function := range granted {
		able += " and has_function_privilege(oid, " + literal(function) + ", 'execute')"
	}
	found, err := ask1[role](ctx, c, "(select jsonb_build_object('exists', true, 'password', rolpassword, 'able', "+able+") from pg_authid where rolname = "+literal(rules.Role)+")")
	if err != nil || found.Able && verifies(found.Password, password) {
		return err
	}
	verb := "create"
	if found.Exists {
		verb = "alter"
		s.info("giving the role %s its rights, and the password in postgresql.password_file", rules.Role)
	}
	if err := c.do(ctx, "set synchronous_commit = local; set log_min_error_statement = panic"); err != nil {
		return err
	}
	err = c.do(ctx, fmt.Sprintf("%s role %s login replication password %s; grant connect on database postgres to %[2]s; grant execute on function %[4]s to %[2]s",
		verb, rules.Role, literal(verifier(password, []byte(rand.Text()[:16]), rounds)), strings.Join(granted, ", ")))
	if err != nil {
		return fmt.Errorf("cannot make the role %s: %w", rules.Role, err)
	}
	return nil
}
