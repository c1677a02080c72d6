// Package postgresql runs a PostgreSQL server as a replicated step. Its decisions are in package rules.
//
// Three rules carry its safety:
//
//  1. standby.signal exists at all times, also on the primary. However the server is started, it
//     comes up read-only. Only the guard makes it writable.
//  2. A commit waits for every standby in the wait list, and those include all of the in-sync set.
//     Anywhere but on the active node, the list holds a name that nobody has.
//  3. Data is replaced only when etcd has just shown another node serving and this one out of sync. What is replaced is kept.
//
// The guard calls the methods of server. The supervisor runs a Duty. They share nothing but files.
package postgresql

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"baton/internal/config"
	"baton/internal/resource"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/account"
)

// server is one data directory, and whatever runs in it.
type server struct {
	config.PostgreSQLServer
	host    resource.Host
	account atomic.Pointer[account.Account] // once it has been found
	// logMark is how long the log was at the last start.
	logMark atomic.Int64
	// shared is the last postmaster that was found to share its port.
	shared atomic.Int64
}

// New makes the step.
func New(_ context.Context, step config.Step, host resource.Host) resource.Resource {
	return &server{PostgreSQLServer: step.PostgreSQL, host: host}
}

var _ resource.Replicated = (*server)(nil)

const (
	// fastShutdown is how long the server has to hand the standbys all its WAL, which spares it a rewind.
	fastShutdown = 3 * time.Second
	// answerLimit is how long a server that is up has to answer.
	answerLimit = 3 * time.Second
)

func (s *server) info(format string, args ...any) {
	s.host.Log(slog.LevelInfo, fmt.Sprintf(format, args...))
}

func (s *server) warn(format string, args ...any) {
	s.host.Log(slog.LevelWarn, fmt.Sprintf(format, args...))
}

func (s *server) Describe(context.Context) (config.StepTraits, []resource.Finding) {
	traits := config.StepTraits{StartTimeout: time.Minute, StopTimeout: 15 * time.Second}
	user, err := s.owner()
	switch {
	case errors.Is(err, account.ErrNoAnswer):
		return traits, []resource.Finding{{Part: "user", Text: err.Error(), Warning: true}}
	case err != nil:
		return traits, []resource.Finding{{Part: "user", Text: err.Error() + "; install PostgreSQL, and run baton as its user or as root"}}
	case user.UID == 0:
		return traits, []resource.Finding{{Part: "user", Text: "PostgreSQL does not run as root; name the user that owns the database"}}
	}
	return traits, nil
}

func (s *server) Preflight(context.Context) (found []resource.Finding) {
	add := func(part string, err error) {
		if err != nil {
			found = append(found, resource.Finding{Part: part, Text: err.Error()})
		}
	}
	settings := s.host.Config.PostgreSQL
	_, err := readPassword(settings.PasswordFile)
	add("password_file", err)
	_, err = s.findBin(s.version())
	add("bin_dir", err)
	add("data_dir", s.checkParent())
	if s.version() != 0 && !s.isAdopted() {
		found = append(found, resource.Finding{Warning: true, Text: s.notAdopted().Error()})
	}
	return found
}

// Probe counts a standby as stopped: the step is the promotion.
func (s *server) Probe(ctx context.Context) resource.Status {
	if _, runs := s.postmaster(); !runs || !s.isAdopted() {
		return resource.Status{State: resource.Stopped}
	}
	switch now, err := s.lookOnce(ctx); {
	case err == nil && !now.Recovering:
		return resource.Status{State: resource.Running}
	case err == nil, s.exists(s.inData(standbySignal)) && isStarting(err):
		return resource.Status{State: resource.Stopped}
	default:
		return resource.Status{Reason: err.Error()}
	}
}

func (s *server) Check(ctx context.Context) resource.Status {
	switch now, err := s.lookOnce(ctx); {
	case err != nil:
		return resource.Status{Reason: err.Error()}
	case now.Recovering:
		return resource.Status{State: resource.Stopped, Reason: restartedReadOnly}
	}
	return resource.Status{State: resource.Running}
}

const restartedReadOnly = "PostgreSQL has restarted, and is read-only until baton promotes it again"

// Stop leaves the server down. The duty starts it again, as a standby. It takes no lock, so that nothing can hold it up.
func (s *server) Stop(ctx context.Context) error {
	if err := s.stop(ctx, fastShutdown); err != nil {
		return err
	}
	ask, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	if c, err := s.dial(ask); err == nil {
		defer c.close()
		if writable, err := ask1[bool](ask, c, "not pg_is_in_recovery()"); err == nil && writable {
			return fmt.Errorf("a writable server still answers in %s on port %d, and it does not run in %s: stop it", s.SocketDir, s.Port, s.DataDir)
		}
	}
	if s.version() == 0 || !s.isAdopted() {
		return nil
	}
	if err := s.keepReadOnly(); err != nil {
		return err
	}
	// Only now: a change of the list could have let a commit through.
	if err := s.waitFor(rules.WaitList{rules.Nobody}); err != nil {
		s.warn("the server is stopped, and cannot be promoted until this is mended: %v", err)
	}
	return nil
}

// checkParent makes sure that a copy can be made beside the data directory, and then take its place.
func (s *server) checkParent() error {
	parent := filepath.Dir(s.DataDir)
	if _, err := os.Stat(parent); errors.Is(err, os.ErrNotExist) {
		return nil // it is made
	}
	if err := s.asOwner(func() error { return writable(parent) }); err != nil {
		return fmt.Errorf("%s cannot write to %s, where baton keeps its files and makes copies; give it that folder, or put the database one level down: %w", s.User, parent, err)
	}
	return nil
}
