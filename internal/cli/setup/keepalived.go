package setup

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"

	"baton/internal/cli/setup/keepalived"
	"baton/internal/cli/setup/keepalived/conf"
	"baton/internal/config"
)

const keepalivedUnit = "keepalived.service"

// reading is a keepalived.conf as one host reads it.
type reading struct {
	Host
	file string
	keepalived.Import
}

// PlanFromKeepalived is Plan for the services in files, each a FILE or a HOST=FILE. own are this machine's addresses.
func (r Request) PlanFromKeepalived(files []string, own []netip.Addr) (Plan, error) {
	if r.Address != "" || r.Units != "" || r.Ports != "" || r.Clients != "" || r.PostgreSQL {
		return Plan{}, errors.New("--keepalived describes the whole service; leave out --address, --systemd, --ports, --postgresql and --clients")
	}
	group, err := NewGroup(r.Hosts, r.Arbiter, r.Endpoints)
	if err != nil {
		return Plan{}, err
	}
	readings, err := readAsEachHost(group, files)
	if err != nil {
		return Plan{}, err
	}
	notes := sharedNotes(readings)
	services, err := unite(readings, r.Service)
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Group: group, Name: cmp.Or(r.Service, services[0][0].Name), Folders: map[string]Folder{}}
	for _, c := range services {
		notes = slices.Concat(notes, c.rank(own), c.agreeOnFailback())
		if err := c.addTo(plan, len(services) > 1); err != nil {
			return Plan{}, err
		}
	}
	for _, h := range group.Hosts {
		f := plan.Folders[h.Name]
		if !h.Arbiter {
			f.Replaces = []string{keepalivedUnit}
		}
		plan.Folders[h.Name] = f
	}
	plan.Report = strings.TrimPrefix(notes.Sorted().String(), "\n")
	return plan, nil
}

// readAsEachHost takes one FILE for all hosts, and HOST=FILE for those that have their own.
func readAsEachHost(g Group, given []string) (readings []*reading, err error) {
	files := map[string]string{}
	for _, file := range given {
		name, rest, found := strings.Cut(file, "=")
		switch {
		case !found || strings.Contains(name, "/"):
			name, rest = "", file
		case !slices.ContainsFunc(g.Hosts, func(h Host) bool { return h.Name == name && !h.Arbiter }):
			return nil, fmt.Errorf("--keepalived: %.80q is none of the hosts that serve; write FILE, or HOST=FILE with a name from --hosts", name)
		}
		if rest == "" || files[name] != "" {
			return nil, errors.New("--keepalived: name one FILE for all hosts, and repeat the option as HOST=FILE for each that has its own")
		}
		files[name] = rest
	}
	for _, h := range g.Hosts {
		if h.Arbiter {
			continue
		}
		r := &reading{Host: h, file: cmp.Or(files[h.Name], files[""])}
		if r.file == "" {
			return nil, fmt.Errorf("--keepalived: %s has no file; add --keepalived %[1]s=FILE, or name it with --arbiter", h.Name)
		}
		id, _, _ := strings.Cut(h.Name, ".")
		if r.Import, err = keepalived.Translate(r.file, keepalived.ThisHost(id)); err != nil {
			return nil, err
		}
		readings = append(readings, r)
	}
	return readings, nil
}

// sharedNotes names a line that a condition leaves out only if it does so on every host that reads the file.
func sharedNotes(readings []*reading) (notes keepalived.Notes) {
	skipped := map[*reading]map[conf.Place]bool{}
	for _, r := range readings {
		skipped[r] = map[conf.Place]bool{}
		for _, n := range r.Notes {
			if n.Kind == keepalived.OtherHost {
				skipped[r][n.Place] = true
			} else {
				notes = append(notes, n)
			}
		}
	}
	for _, r := range readings {
		for at := range skipped[r] {
			if !slices.ContainsFunc(readings, func(other *reading) bool { return other.file == r.file && !skipped[other][at] }) {
				notes = append(notes, keepalived.Note{Kind: keepalived.OtherHost, Place: at,
					Text: "this line is for no host that reads this file. If it should be, give that host the same name in --hosts"})
			}
		}
	}
	return notes
}

// hostCopy is one host's account of a service.
type hostCopy struct {
	*reading
	*keepalived.Service
}

// copies are all hosts' accounts of one service.
type copies []hostCopy

// unite finds each service on every host. VRRP ignores names, so the addresses tell which are the same.
func unite(readings []*reading, rename string) (services []copies, err error) {
	for _, r := range readings {
		for i := range r.Services {
			s := &r.Services[i]
			at := slices.IndexFunc(services, func(c copies) bool { return c[len(c)-1].reading != r && c[0].SameAs(*s) })
			if at < 0 {
				if slices.ContainsFunc(services, func(c copies) bool { return c[0].Name == s.Name || c[0].SharesAddress(*s) }) {
					return nil, s.Errorf("on %s, this has other addresses than on another host; make the files agree, since the addresses move together", r.Name)
				}
				at, services = len(services), append(services, nil)
			}
			services[at] = append(services[at], hostCopy{r, s})
			s.Name = services[at][0].Name
		}
	}
	if rename == "" {
		return services, nil
	}
	if err := config.CheckName(rename); err != nil {
		return nil, fmt.Errorf("--service: %w", err)
	}
	if len(services) > 1 {
		return nil, fmt.Errorf("--service: the file has %d services, which keep their names; leave the option out, and name the folder with --out", len(services))
	}
	for _, c := range services[0] {
		c.Name = rename
	}
	return services, nil
}

func (c copies) note(format string, args ...any) keepalived.Notes {
	return keepalived.Notes{{Kind: keepalived.Changed, Place: c[0].Place, Text: fmt.Sprintf(format, args...)}}
}

// rank deals with one file that gives all hosts one priority. Such a file was written for one host, and says nothing of the others,
// except that with state MASTER they rank below it.
func (c copies) rank(own []netip.Addr) keepalived.Notes {
	first := c[0]
	differs := func(other hostCopy) bool { return other.file != first.file || other.Priority != first.Priority }
	if len(c) == 1 || slices.ContainsFunc(c, differs) {
		return nil
	}
	const way = "To give each its own, add --keepalived HOST=FILE, or edit priority in its folder"
	master := slices.IndexFunc(c, func(h hostCopy) bool { return h.Master })
	if !slices.ContainsFunc(c, func(h hostCopy) bool { return !h.Master }) {
		if first.Source.IsValid() {
			own = []netip.Addr{first.Source}
		}
		master = slices.IndexFunc(c, func(h hostCopy) bool {
			return slices.ContainsFunc(own, func(ip netip.Addr) bool { return ip.String() == h.Address })
		})
	}
	priority := first.Priority
	if master < 0 || priority == 1 {
		return c.note("priority: the file tells of one host only, so all get %d, and none is preferred. %s", priority, way)
	}
	for i := range c {
		if i != master {
			c[i].Priority--
		}
	}
	return c.note("priority: the file tells of one host only. It is taken for %s's, which stays preferred, and the others get %d. %s", c[master].Host.Name, priority-1, way)
}

// agreeOnFailback gives all hosts the value of the best. In keepalived the host that returns decides on preemption, and in baton the active one.
func (c copies) agreeOnFailback() keepalived.Notes {
	best := slices.MaxFunc(c, func(a, b hostCopy) int { return cmp.Compare(a.Priority, b.Priority) })
	if !slices.ContainsFunc(c, func(h hostCopy) bool { return h.Failback != best.Failback }) {
		return nil
	}
	for _, h := range c {
		h.Failback = best.Failback
	}
	return c.note("preemption: the hosts differ, and baton wants one rule. All get that of %s, which has the highest priority", best.Host.Name)
}

// addTo puts the service's file in the folder of each host that has it, and of each arbiter.
func (c copies) addTo(plan Plan, several bool) error {
	name, certDir := SettingsFile, ""
	if several {
		name, certDir = path.Join(ServicesDir, c[0].Name+".yaml"), "../"
	}
	for _, h := range plan.Hosts {
		if slices.ContainsFunc(c[0].Addresses, func(a keepalived.Address) bool { return a.Prefix.Addr().String() == h.Address }) {
			return c[0].Errorf("%s floats here, and is the address of %s in --hosts; name an address that stays on that host", h.Address, h.Name)
		}
		f, shared := plan.Folders[h.Name], plan.Settings(h, certDir)+"\n"
		switch i := slices.IndexFunc(c, func(own hostCopy) bool { return own.Host == h }); {
		case h.Arbiter:
			f.Files = append(f.Files, File{Name: name, Text: string(c[0].ArbiterYAML(shared))})
		case i >= 0:
			f.Files = append(f.Files, File{Name: name, Text: string(c[i].YAML(shared)), Secret: c[i].NeedsRoot()})
			if c[i].NeedsRoot() {
				f.User = "root"
			}
		}
		plan.Folders[h.Name] = f
	}
	return nil
}
