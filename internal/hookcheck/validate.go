// Package hookcheck finds the faults of a command without running it.
package hookcheck

import (
	"context"
	"fmt"
	"os"
	"time"

	"baton/hooks"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
)

// validateWait is how long Validate waits for a file system.
const validateWait = 5 * time.Second

// Validate checks, without running it, that a command could start in dir. On a disk that hangs it gives bounded.ErrDisk.
func Validate(c hooks.Command, dir string) error {
	ctx, cancel := context.WithTimeout(context.Background(), validateWait)
	defer cancel()
	if err := CanStart(ctx, c, dir); err != nil || c.Shell == "" {
		return err
	}
	// The text stays out of the arguments, where a running `pgrep -f` check would find it.
	parse := hooks.Command{Shell: `printf '%s\n' "$script" | ` + program.Shell + ` -n`, Timeout: 30 * time.Second}
	switch res := hooks.Run(context.Background(), hooks.Spec{Command: parse, Dir: "/", Env: []string{"script=" + c.Shell}}); {
	case res.OK():
		return nil
	case res.Exited():
		return fmt.Errorf("the shell cannot parse it: %s", res.LastWords)
	default:
		return fmt.Errorf("cannot check its syntax with %s: %s", program.Shell, res)
	}
}

// CanStart checks that a command could start in dir now. It starts no process.
// It returns when ctx ends, even if a disk hangs, and may be called again and
// again meanwhile. An unset command can start.
func CanStart(ctx context.Context, c hooks.Command, dir string) error {
	if !c.IsSet() {
		return nil
	}
	return bounded.OnDisk(ctx, program.DiskKey(c.Shell, c.Argv, dir), func() error {
		user, err := account.Find(c.User)
		if err != nil {
			return err
		}
		return user.WithFiles(func() error {
			_ = program.CheckDir(dir) // a folder that is gone stops no command, but one that hangs does
			if _, err := program.Resolve(c.Shell, c.Argv, dir, os.Environ()); err != nil {
				return err
			}
			return program.CheckFirstWord(c.Shell, dir)
		})
	})
}
