// Package keepalived turns a keepalived.conf into baton's settings, and reports what does not carry over.
//
// Every statement is either carried over or named in the report: each reader of a block ends in a case that notes the rest.
// No note or error quotes a value from the file, except names and addresses, since scripts' arguments hold passwords too.
package keepalived

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

// MaxInstances is the most that one file may have.
const MaxInstances = 1000

// Host is the host whose reading of the file is wanted.
type Host struct {
	// ID is what @id lines are compared with: the short host name, unless keepalived ran with -i.
	ID string
	// HasUser says whether the host has such a user.
	HasUser func(name string) bool
}

// Import is what a file comes to.
type Import struct {
	Services []Service
	Notes    Notes
}

// Translate reads the file at path. Its error is one or more conf.Error, and then there may be notes, but no services.
func Translate(path string, host Host) (Import, error) {
	file, err := conf.Read(path, host.ID)
	if err != nil {
		return Import{}, err
	}
	t := translator{host: host, trackers: map[trackerKey]*tracker{}}
	for _, remark := range file.Remarks {
		if remark.OtherHost {
			t.note(OtherHost, remark.Place, "this line is not for the host %q. --host reads the file as another", host.ID)
		} else {
			t.note(Lost, remark.Place, "%s", remark.Text)
		}
	}
	t.readTop(file.Statements)
	var services []Service
	if len(t.errs) == 0 {
		services = t.services()
		t.noteUntracked()
	}
	switch {
	case len(t.errs) > 0:
		return Import{}, errors.Join(t.errs...)
	case len(services) == 0:
		return Import{Notes: t.notes.Sorted()}, conf.Place{File: path}.Errorf("it has no vrrp_instance, so there is nothing to import; name the file that has one")
	}
	return Import{Services: services, Notes: t.notes.Sorted()}, nil
}

type translator struct {
	host      Host
	user      account // of scripts that name none
	adverts   int     // vrrp_down_timer_adverts
	device    string  // default_interface
	instances []*instance
	groups    []*group
	trackers  map[trackerKey]*tracker
	notes     Notes
	errs      []error
}

func (t *translator) note(kind Kind, at conf.Place, format string, args ...any) {
	t.notes = append(t.notes, Note{Kind: kind, Place: at, Text: fmt.Sprintf(format, args...)})
}

// maxErrors keeps a file of garbage from filling the terminal.
const maxErrors = 20

func (t *translator) fail(at conf.Place, format string, args ...any) {
	err := at.Errorf(format, args...)
	if len(t.errs) < maxErrors && !slices.Contains(t.errs, err) {
		t.errs = append(t.errs, err)
	}
}

// services makes one for each sync group, and one for each instance that is in none.
func (t *translator) services() (services []Service) {
	for _, g := range t.groups {
		t.gather(g)
	}
	names, holders := map[string]bool{}, map[Address]string{}
	for _, in := range t.instances {
		var s Service
		switch g := in.group; {
		case g == nil:
			s = t.service(&in.common, []*instance{in})
		case g.members[0] == in:
			s = t.service(&g.common, g.members)
		default:
			continue
		}
		t.rename(&s, names)
		for _, a := range s.Addresses {
			key := Address{Prefix: hostPrefix(a.Prefix.Addr()), Interface: a.Interface}
			if other, taken := holders[key]; taken {
				t.fail(s.Place, "%s is also an address of %s; keep it in one of the two", a.Prefix.Addr(), other)
			}
			holders[key] = s.Name
		}
		if err := s.verify(nil); err != nil && len(t.errs) < maxErrors {
			t.errs = append(t.errs, err)
		}
		services = append(services, s)
	}
	return services
}

// rename gives a service a name that baton accepts, and that no other has, even on a disk that ignores case.
func (t *translator) rename(s *Service, taken map[string]bool) {
	base := strings.Map(func(c rune) rune {
		if config.CheckName("a"+string(c)) != nil {
			return '_'
		}
		return c
	}, s.Name)
	base = cmp.Or(strings.TrimLeft(base, "._-"), "vrrp")
	name := base[:min(len(base), config.MaxNameBytes)]
	for n := 2; taken[strings.ToLower(name)]; n++ {
		name = fmt.Sprintf("%.*s-%d", config.MaxNameBytes-5, base, n)
	}
	if name != s.Name {
		t.note(Changed, s.Place, "the service is called %s, since the name is taken or is not one that baton accepts", name)
	}
	s.Name, taken[strings.ToLower(name)] = name, true
}
