package config

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"baton/hooks"
	"baton/internal/sys/account"
)

// Limits on a check.
const (
	MaxChecks       = 16 // in an all, with those of the alls inside it
	MaxCheckNesting = 3  // levels of all
	maxCheckedName  = 255
)

// Check is one way of asking for a verdict. At most one form is set; with
// none, the verdict is always fit.
type Check struct {
	Command hooks.Command `json:"command"`
	TCP     string        `json:"tcp,omitempty"`     // HOST:PORT
	HTTP    string        `json:"http,omitempty"`    // URL
	CA      string        `json:"ca,omitempty"`      // no form, but HTTP's PEM file; absolute after Finish
	Pidfile string        `json:"pidfile,omitempty"` // absolute after Finish
	Process string        `json:"process,omitempty"` // a name
	Systemd string        `json:"systemd,omitempty"` // a unit
	Ping    netip.Addr    `json:"ping,omitzero"`
	All     []Check       `json:"all,omitempty"`
}

// IsSet reports whether there is anything to check.
func (c Check) IsSet() bool { return c.forms() > 0 }

func (c Check) forms() (count int) {
	for _, set := range [...]bool{c.Command.IsSet(), c.TCP != "", c.HTTP != "", c.Pidfile != "", c.Process != "", c.Systemd != "", c.Ping.IsValid(), len(c.All) > 0} {
		if set {
			count++
		}
	}
	return count
}

// Flatten returns the check itself, and then every check inside it.
func (c *Check) Flatten() []*Check {
	found := []*Check{c}
	for i := range c.All {
		found = append(found, c.All[i].Flatten()...)
	}
	return found
}

// RunsCommand reports whether the check, or one inside it, starts a process.
func (c Check) RunsCommand() bool {
	return c.Command.IsSet() || slices.ContainsFunc(c.All, Check.RunsCommand)
}

// changed returns a copy with change applied to each check in it. Copies of a Config share their lists.
func (c Check) changed(change func(*Check)) Check {
	change(&c)
	c.All = slices.Clone(c.All)
	for i := range c.All {
		c.All[i] = c.All[i].changed(change)
	}
	return c
}

func (c Check) equal(d Check) bool {
	sameCommand := c.Command.Shell == d.Command.Shell && slices.Equal(c.Command.Argv, d.Command.Argv)
	sameOptions := c.Command.Timeout == d.Command.Timeout && c.Command.User == d.Command.User
	sameTarget := c.TCP == d.TCP && c.HTTP == d.HTTP && c.CA == d.CA && c.Ping == d.Ping
	sameProcess := c.Pidfile == d.Pidfile && c.Process == d.Process && c.Systemd == d.Systemd
	return sameCommand && sameOptions && sameTarget && sameProcess && slices.EqualFunc(c.All, d.All, Check.equal)
}

// size counts the checks that do the work, and the levels of all above them.
func (c Check) size() (checks, levels int) {
	if len(c.All) == 0 {
		return 1, 0
	}
	for _, member := range c.All {
		n, below := member.size()
		checks, levels = checks+n, max(levels, below+1)
	}
	return checks, levels
}

func (c Check) usesTLS() bool { return strings.HasPrefix(strings.ToLower(c.HTTP), "https:") }

func (c Check) takesUser() bool { return c.Command.IsSet() || c.Pidfile != "" || len(c.All) > 0 }

var errEmptyMember = errors.New("an item of all has nothing to check; write it like {tcp: 127.0.0.1:80}, or remove it")

// fault says what is wrong with the check's own form. It does not look at the forms inside an all.
func (c Check) fault() error {
	switch {
	case c.forms() > 1:
		return errors.New("give only one of run, tcp, http, pidfile, process, systemd, ping and all; to combine checks, write {all: [CHECK, CHECK]}")
	case !c.Command.IsSet() && c.IsSet() && c.Command.Timeout != 0:
		return errors.New("timeout applies to run only; health.deadman bounds the other forms")
	case c.IsSet() && !c.takesUser() && c.Command.User != "":
		return errors.New("user applies to run, pidfile and all; the other forms work the same for every user, so remove it")
	case !c.Command.IsSet() && c.Command.User != "" && account.CheckName(c.Command.User) != nil:
		return account.CheckName(c.Command.User)
	case c.CA != "" && !c.usesTLS():
		return errors.New("ca applies to an https URL only; write {http: https://HOST/PATH, ca: FILE}")
	case c.TCP != "":
		return checkHostPort(c.TCP, false)
	case c.HTTP != "":
		return checkURL(c.HTTP)
	case c.Process != "":
		return checkProcessName(c.Process)
	case c.Systemd != "":
		return checkUnitName(c.Systemd)
	case c.Ping.IsValid():
		return checkPingTarget(c.Ping)
	case slices.ContainsFunc(c.All, func(member Check) bool { return !member.IsSet() }):
		return errEmptyMember
	}
	return nil
}

func checkProcessName(name string) error {
	switch {
	case len(name) > maxCheckedName:
		return fmt.Errorf("the process's name is longer than the limit of %d bytes", maxCheckedName)
	case filepath.IsAbs(name) || strings.HasPrefix(name, "./") || strings.Contains(name, " -"):
		return errors.New("process takes a name as `ps -e` shows it, with no folder or arguments, such as {process: nginx}")
	case slices.Contains([]string{"baton", "baton-guard", "baton-etcd"}, name):
		return errors.New("baton's own processes never count; name the service's, such as {process: nginx}")
	}
	return nil
}

var unitName = regexp.MustCompile(`^[\w:\\][\w:.\\-]*(@[\w:\\-][\w:.@\\-]*)?$`)

func checkUnitName(name string) error {
	if len(name) > maxCheckedName || !unitName.MatchString(name) {
		return fmt.Errorf("%.80q is not the name of one unit; write it like {systemd: nginx} or {systemd: postgresql@15-main.service}, in at most %d bytes",
			name, maxCheckedName)
	}
	return nil
}

func checkPingTarget(addr netip.Addr) error {
	switch {
	case addr.Is4In6():
		return fmt.Errorf("write %s as IPv4: {ping: %s}", addr, addr.Unmap())
	case addr.WithZone("").IsUnspecified(), addr.IsMulticast(), addr == netip.AddrFrom4([4]byte{255, 255, 255, 255}):
		return fmt.Errorf("%s is not one host's address; write it like {ping: 192.0.2.1}", addr)
	case addr.Zone() != "" && !addr.IsLinkLocalUnicast():
		return fmt.Errorf("only a link-local address takes an interface, and routing decides for others; write {ping: \"%s\"}", addr.WithZone(""))
	case addr.Is6() && addr.IsLinkLocalUnicast() && addr.Zone() == "":
		return fmt.Errorf("%s is link-local, so it needs its interface: {ping: \"%[1]s%%eth0\"}", addr)
	}
	return nil
}

func (v *validator) check(key string, whole Check) {
	checks, levels := whole.size()
	v.refuse(checks > MaxChecks, key, "all has %d checks, and the limit is %d; put some in a script", checks, MaxChecks)
	v.refuse(levels > MaxCheckNesting, key, "all is nested deeper than the limit of %d levels; write one list", MaxCheckNesting)
	for _, c := range whole.Flatten() {
		v.report(key, c.fault())
		pingsFloating := slices.ContainsFunc(v.VIP.Addresses, func(p netip.Prefix) bool { return p.Addr() == c.Ping.WithZone("") })
		v.refuse(v.VIP.floats(c.TCP) || v.VIP.floats(c.HTTP) || pingsFloating, key,
			"checks the floating address, so no node could become fit while nobody serves; check this host's own address")
	}
}

// finishChecks gives the standby its check, makes the checks' paths absolute and hands their users down.
func (c *Config) finishChecks() {
	h := &c.Health
	if given := h.Standby; !given.IsSet() {
		h.Standby = h.Active
		h.Standby.Command.Timeout = cmp.Or(given.Command.Timeout, h.Active.Command.Timeout)
		h.Standby.Command.User = cmp.Or(given.Command.User, h.Active.Command.User)
		h.Standby.CA = cmp.Or(given.CA, h.Active.CA)
	}
	absolute := func(check *Check) {
		for _, p := range []*string{&check.Pidfile, &check.CA} {
			if *p != "" && !filepath.IsAbs(*p) {
				*p = filepath.Join(c.Dir, *p)
			}
		}
	}
	h.Active, h.Standby = h.Active.changed(absolute).changed(shareUser), h.Standby.changed(absolute).changed(shareUser)
}

// shareUser gives an all's user to those of its members that take one and have none.
func shareUser(c *Check) {
	c.All = slices.Clone(c.All)
	for i := range c.All {
		if member := &c.All[i]; member.takesUser() {
			member.Command.User = cmp.Or(member.Command.User, c.Command.User)
		}
	}
}

// StandbyAsActive reports whether both verdicts come from the same check.
func (h Health) StandbyAsActive() bool { return h.Active.equal(h.Standby) }
