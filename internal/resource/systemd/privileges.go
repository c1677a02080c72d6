package systemd

import (
	"context"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"strings"

	"baton/internal/resource"
	"baton/internal/sys/sdunit"
)

func explain(refusal *sdunit.Refusal, verb sdunit.Verb, id string) string {
	if refusal.Privileges {
		return lacks(userName(), string(verb), id)
	}
	return fmt.Sprintf("systemd refuses to %s %s: %s", verb, id, refusal.Text)
}

func lacks(user, verbs, id string) string {
	return fmt.Sprintf("the user %s may not %s %s: that takes polkit's %s. Install polkit, and name the unit in /etc/polkit-1/rules.d/baton.rules; /usr/share/doc/baton/examples has one",
		user, verbs, id, sdunit.ManageUnits)
}

func userName() string {
	uid := strconv.Itoa(os.Geteuid())
	if u, err := user.LookupId(uid); err == nil {
		return u.Username
	}
	return uid
}

// privileges looks at those of the user that baton's unit names, as far as this process may, or else at its own.
func (c *conversation) privileges(ctx context.Context, id string, baton batonUnit) ([]resource.Finding, error) {
	runsAs, err := user.Lookup(baton.User)
	switch {
	case err == nil && runsAs.Uid == "0":
		return nil, nil
	case err != nil || runsAs.Uid == strconv.Itoa(os.Geteuid()):
		return c.ownPrivileges(ctx, id)
	case os.Geteuid() != 0:
		return warnf("only root or %s can check that %s may start and stop %s", baton.User, baton.name, id), nil
	}
	uid, _ := strconv.ParseInt(runsAs.Uid, 10, 64)
	var lacking []string
	for _, verb := range []sdunit.Verb{sdunit.Start, sdunit.Stop, sdunit.ResetFailed} {
		allowed, err := c.conn.Allows(ctx, int32(uid), verb, id)
		if err != nil {
			return warnf("%s runs as %s, who needs polkit to start and stop %s, and polkit does not answer; is it installed? (%v)", baton.name, baton.User, id, err), nil
		}
		if !allowed {
			lacking = append(lacking, string(verb))
		}
	}
	if len(lacking) == 0 {
		return nil, nil
	}
	// Only a warning, since root may mean to run baton in some other way.
	return warnf("%s runs as %s, and %s", baton.name, baton.User, lacks(baton.User, strings.Join(lacking, " or "), id)), nil
}

func (c *conversation) ownPrivileges(ctx context.Context, id string) ([]resource.Finding, error) {
	if os.Geteuid() == 0 {
		return nil, nil
	}
	err := c.conn.MayStop(ctx, c.name)
	if refusal := refused(err); refusal != nil {
		return faultf("%s", explain(refusal, sdunit.Stop, id)), nil
	}
	return nil, err
}
