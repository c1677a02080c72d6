package setup

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"baton/internal/cli/setup/keepalived"
	"baton/internal/config"
	"baton/internal/etcdmember/certs"
)

// The layout of a host's folder, which becomes its /etc/baton.
const (
	// SettingsFile is for a host with one service.
	SettingsFile = "baton.yaml"
	// ServicesDir takes its place on a host with several: one NAME.yaml for each.
	ServicesDir = "services"

	etcDir      = "/etc/baton"
	dropInFile  = "unit.conf"
	rulesFile   = "baton.rules"
	defaultUser = "baton"
)

// Plan is all that init writes.
type Plan struct {
	Group
	Name     string            // of the whole set-up, as in the CA's name
	Folders  map[string]Folder // by host name
	Ports    []config.Port     // those that clients use, if they are known
	Warnings []string
	Report   string // what an import did not carry over
}

// Folder is what one host gets, besides its certificates and its script.
type Folder struct {
	// Files hold SettingsFile, or else files under ServicesDir. Group.Settings gives the lines that they share.
	Files []File
	// User runs baton, if that is not the package's own user. root also gets all its capabilities.
	User string
	// Units, named in full, are steps of a stack: baton may start and stop them, and nothing else does.
	Units []string
	// Replaces are units that are stopped and disabled just before baton first starts.
	Replaces []string
	// PostgreSQL turns Debian's own server off, and makes the database on the first host.
	PostgreSQL bool
}

// File is named relative to its host's folder, with no blank in the name.
type File struct {
	Name, Text string
	Secret     bool
}

// settings is what -c names on the host, relative to its folder.
func (f Folder) settings() string {
	if slices.ContainsFunc(f.Files, func(file File) bool { return path.Dir(file.Name) == ServicesDir }) {
		return ServicesDir
	}
	return SettingsFile
}

func (f Folder) user() string { return cmp.Or(f.User, defaultUser) }

func (f Folder) needsPolkit() bool { return len(f.Units) > 0 && f.user() != "root" }

// dropIn returns what the package's unit lacks, if anything.
func (f Folder) dropIn() string {
	var unit, service string
	if len(f.Units) > 0 {
		unit = "# A host that shuts down hands over before systemd stops these.\nAfter=" + strings.Join(f.Units, " ") + "\n"
	}
	if f.needsPolkit() {
		unit += "# polkit cannot be started once a shutdown has begun.\nWants=polkit.service\n"
	}
	if f.user() != defaultUser {
		service = "User=" + f.user() + "\n"
	}
	if f.user() == "root" {
		service += "CapabilityBoundingSet=~\n"
	}
	if f.settings() == ServicesDir {
		service += fmt.Sprintf("ExecStart=\nExecStart=/usr/bin/baton run -c %[1]s\nExecReload=\nExecReload=/usr/bin/baton check -c %[1]s\n"+
			"ExecReload=/bin/sh -c 'kill -HUP \"$$MAINPID\"'\n", path.Join(etcDir, ServicesDir))
	}
	if unit != "" {
		unit = "[Unit]\n" + unit
	}
	if service != "" {
		service = "[Service]\n" + service
	}
	return unit + service
}

func (f Folder) polkitRule() string {
	var units []string
	for _, unit := range f.Units {
		units = append(units, strconv.Quote(unit))
	}
	return fmt.Sprintf(`// baton may start and stop these units, and no others.
polkit.addRule(function (action, subject) {
    if (subject.user == %q &&
        action.id == "org.freedesktop.systemd1.manage-units" &&
        [%s].indexOf(action.lookup("unit")) >= 0 &&
        ["start", "stop", "reset-failed"].indexOf(action.lookup("verb")) >= 0) {
        return polkit.Result.YES;
    }
});
`, f.user(), strings.Join(units, ", "))
}

// Vacant says why dir cannot take a set-up. It must be missing or empty.
func Vacant(dir string) error {
	entries, err := os.ReadDir(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("%w; name a new folder with --out", err)
	case len(entries) > 0:
		return fmt.Errorf("%s is not empty, and init never overwrites; name a new folder with --out", dir)
	}
	return nil
}

// Write fills dir, which must be Vacant. If that fails, dir is left empty.
func (p Plan) Write(dir string) error {
	if err := Vacant(dir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	// The CA comes first, since it wants an empty folder. Of two runs at once, only one can make it, or the script.
	var ca *certs.Authority
	if p.Embedded() {
		var err error
		if ca, _, err = certs.Open(dir, p.Name); err != nil {
			return err
		}
	}
	err := create(dir, File{Name: deployScript, Text: p.deployText()})
	if errors.Is(err, fs.ErrExist) {
		return err
	}
	if err == nil && p.Report != "" {
		err = create(dir, File{Name: keepalived.ReportFile, Text: p.Report})
	}
	id := rand.Text()
	for _, h := range p.Hosts {
		if err == nil {
			err = p.writeHost(filepath.Join(dir, h.Name), h, ca, id)
		}
	}
	if err != nil {
		return errors.Join(err, p.remove(dir))
	}
	return nil
}

func (p Plan) writeHost(dir string, h Host, ca *certs.Authority, id string) error {
	f := p.Folders[h.Name]
	files := slices.Clone(f.Files)
	if text := f.dropIn(); text != "" {
		files = append(files, File{Name: dropInFile, Text: text})
	}
	if f.needsPolkit() {
		files = append(files, File{Name: rulesFile, Text: f.polkitRule()})
	}
	names := []string{installScript}
	for _, file := range files {
		names = append(names, file.Name)
	}
	if ca != nil {
		address, tls := "", certNames()
		if h.Member {
			address = h.Address
		}
		if _, _, err := ca.Issue(h.Name, address, tls); err != nil {
			return err
		}
		names = append(names, tls.CA, tls.Cert, tls.Key)
	}
	for _, file := range append(files, File{Name: installScript, Text: p.installText(h, id, names)}) {
		if err := create(dir, file); err != nil {
			return err
		}
		if file.Name == SettingsFile || path.Dir(file.Name) == ServicesDir {
			if _, err := config.Load(config.Sources{File: filepath.Join(dir, file.Name)}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (p Plan) remove(dir string) (err error) {
	names := []string{certs.CACert, certs.CAKey, deployScript, keepalived.ReportFile}
	for _, h := range p.Hosts {
		names = append(names, h.Name)
	}
	for _, name := range names {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
	}
	return err
}

func create(dir string, file File) error {
	name, mode := filepath.Join(dir, file.Name), fs.FileMode(0o644)
	switch {
	case file.Secret:
		mode = 0o600
	case strings.HasPrefix(file.Text, "#!"):
		mode = 0o755
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o700); err != nil {
		return err
	}
	out, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	_, err = out.WriteString(file.Text)
	// Whatever the umask, since the script takes a file that others cannot read for a secret.
	return errors.Join(err, out.Chmod(mode), out.Sync(), out.Close())
}
