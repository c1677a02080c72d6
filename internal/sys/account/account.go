// Package account looks users up, and acts as one: in a child process, or towards files.
package account

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
)

// MaxName is the most bytes in a user's name.
const MaxName = 255

// Account is a user of this host. A nil one stands for this process, just as it is.
type Account struct {
	Name, Home string
	UID, GID   uint32
	Groups     []uint32 // the supplementary ones
	self       bool     // it keeps this process's variables
}

// Self, given to Find, is this process's own user with none of its capabilities. That user need not be in /etc/passwd.
// CheckName refuses it, so no setting can mean it.
const Self = ":self"

// ErrNoAnswer means that the name service did not say in time whether the user exists.
var ErrNoAnswer = errors.New("the name service does not answer")

// A directory's names may hold spaces, @ and backslashes, so this refuses only what no name can be.
var validName = sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(`^[^-+:/\pC][^:/\pC]*$`) })

// CheckName says why a text can be no user's name or number.
func CheckName(name string) error {
	if len(name) > MaxName || !validName().MatchString(name) {
		return fmt.Errorf("%.40q is not a user; give one name or number, with no group, in at most %d bytes", name, MaxName)
	}
	return nil
}

// Find looks a user up by name or number, and makes sure that this process may act as that user.
// It returns nil for an empty name. It waits for the root disk without limit, so call it through bounded.OnDisk.
func Find(name string) (*Account, error) {
	if name == "" {
		return nil, nil
	}
	if name == Self {
		return &Account{Name: strconv.Itoa(os.Geteuid()), UID: uint32(os.Geteuid()), GID: uint32(os.Getegid()), self: true}, nil
	}
	if err := CheckName(name); err != nil {
		return nil, err
	}
	a, err := fromFiles(name)
	if err != nil {
		a, err = directory.find(name)
	}
	if err != nil {
		return nil, err
	}
	return a, a.checkPrivileges()
}

// fromFiles reads /etc/passwd and /etc/group, which is all that os/user does in a static binary.
func fromFiles(name string) (*Account, error) {
	u, err := user.Lookup(name)
	if err != nil {
		u, err = user.LookupId(name)
	}
	if err != nil {
		return nil, err
	}
	groups, err := u.GroupIds()
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	return parse(u.Username, u.HomeDir, u.Uid, u.Gid, groups)
}

func parse(name, home, uid, gid string, groups []string) (*Account, error) {
	var ids []uint32
	for _, text := range append([]string{uid, gid}, groups...) {
		id, err := strconv.ParseUint(text, 10, 32)
		if err != nil || uint32(id) == unchanged {
			return nil, fmt.Errorf("user %s has the unusable id %.20q", name, text)
		}
		ids = append(ids, uint32(id))
	}
	return &Account{Name: name, Home: home, UID: ids[0], GID: ids[1], Groups: ids[2:]}, nil
}

// Environ returns env with the variables that name the user.
func (a *Account) Environ(env []string) []string {
	if a == nil || a.self {
		return env
	}
	env = slices.DeleteFunc(slices.Clone(env), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return name == "HOME" || name == "USER" || name == "LOGNAME"
	})
	return append(env, "HOME="+a.Home, "USER="+a.Name, "LOGNAME="+a.Name)
}

// isOther reports whether acting as the account takes a change of user.
func (a *Account) isOther() bool { return a != nil && a.UID != uint32(os.Geteuid()) }
