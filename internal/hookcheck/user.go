package hookcheck

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"baton/hooks"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
)

var callsBaton = regexp.MustCompile(`(?m)^[^#\n]*\bbaton +[a-z-]`)

// OutOfReach lists what a command's user would find closed: its working directory,
// and those of settings, the files that `baton` reads, if the command seems to call that.
func OutOfReach(c hooks.Command, dir string, settings ...string) []string {
	if c.User == "" {
		return nil
	}
	text, path := c.Shell+strings.Join(c.Argv, " "), program.FirstPath(c.Shell)
	if len(c.Argv) > 0 {
		path = c.Argv[0]
	}
	if !callsBaton.MatchString(text + "\n" + plainShellScript(program.InDir(dir, path))) {
		settings = nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), pitfallWait)
	defer cancel()
	var found []string
	err := bounded.OnDisk(ctx, dir, func() error {
		user, err := account.Find(c.User)
		if err != nil {
			return err
		}
		return user.WithFiles(func() error {
			if program.CheckDir(dir) != nil {
				found = append(found, fmt.Sprintf("user %s cannot enter %s, so the command runs in /proc, where relative paths find nothing", c.User, dir))
			}
			for _, file := range settings {
				if file != "" && unix.Faccessat(unix.AT_FDCWD, file, unix.R_OK, unix.AT_EACCESS) == unix.EACCES {
					found = append(found, fmt.Sprintf("user %s cannot read %s, so `baton` fails in this command; share the file through a group", c.User, file))
				}
			}
			return nil
		})
	})
	if err != nil { // Validate reports that
		return nil
	}
	return found
}
