// Package folder supervises a folder of services in one process.
//
// Symbolic links are followed, so a mounted ConfigMap works. A file whose disk does not answer
// counts as bad, and a folder that cannot be read stops nothing. An empty one stops every service,
// and the process waits for the next reload.
//
// Of two files with one service or address, a running service wins, and else the first by name.
// An address passes to another file once its service has let it go, so two cannot swap in one reload.
//
// A removed service demotes at once. If etcd is away it then waits, to give up its term and delete
// its keys, until the process is told to stop. If its file comes back, it starts again after that.
//
// A process runs one embedded etcd member at most, so the files that list this node as a member must
// agree on node, etcd.tls and etcd.embedded. It fails if no service starts at first, or its last one fails.
package folder

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"

	"baton/internal/config"
	"baton/internal/sys/bounded"
)

const (
	// MaxFiles is the most settings files in a folder.
	MaxFiles = 2000
	// maxEntries bounds the listing of a folder that holds other things too.
	maxEntries = 10 * MaxFiles
)

// Folder is a folder of settings files, one for each service.
type Folder struct {
	Dir string // absolute
	// Selected is the service that BATON_SERVICE names, if any.
	Selected string
	sources  config.Sources
}

// Open returns the folder that src names, or false if it names anything else.
// Variables and flags apply to every file, but for the service's name, which only selects one.
func Open(src config.Sources) (Folder, bool) {
	env := config.Variables(src.Environ)
	path := cmp.Or(src.File, env["BATON_CONFIG"])
	if info, err := os.Stat(path); path == config.NoFile || err != nil || !info.IsDir() {
		return Folder{}, false
	}
	dir, err := filepath.Abs(path)
	f := Folder{Dir: dir, Selected: strings.TrimSpace(env["BATON_SERVICE"])}
	f.sources.Needs = src.Needs
	f.sources.Environ = slices.DeleteFunc(slices.Clone(src.Environ), func(entry string) bool { return strings.HasPrefix(entry, "BATON_SERVICE=") })
	f.sources.Flags = slices.DeleteFunc(slices.Clone(src.Flags), func(flag config.Flag) bool { return flag.Name == "--service" })
	return f, err == nil
}

// File is one settings file: its settings, or what is wrong with it.
type File struct {
	Path   string
	Config config.Config
	Err    error
}

// Read loads every file, in the order of their names. Its error is about the folder itself.
// A file on a hung disk counts as a bad one.
func (f Folder) Read() ([]File, error) {
	var paths []string
	err := bounded.Call(diskPatience, func() (err error) {
		paths, err = f.list()
		return err
	})
	if errors.Is(err, bounded.ErrNoAnswer) {
		err = errNoAnswer
	}
	if err != nil {
		return nil, problemWith(f.Dir, err)
	}
	files := make([]File, len(paths))
	for i, loaded := range callEach(len(paths), func(i int) File { return f.Load(paths[i]) }) {
		files[i] = loaded.value
		if !loaded.came {
			files[i] = File{Path: paths[i], Err: problemWith(paths[i], errNoAnswer)}
		}
	}
	return files, nil
}

func problemWith(path string, err error) error {
	return config.Problems{{Origin: config.Origin{File: path}, Cause: err.Error()}}
}

// Load reads one of the folder's files.
func (f Folder) Load(path string) File {
	src := f.sources
	src.File = path
	cfg, err := config.Load(src)
	return File{Path: path, Config: cfg, Err: err}
}

// ReadSome is Read, but a folder with no settings file is an error too.
func (f Folder) ReadSome() ([]File, error) {
	files, err := f.Read()
	if err == nil && len(files) == 0 {
		err = problemWith(f.Dir, errors.New("the folder has no *.yaml or *.yml file; write one for each service"))
	}
	return files, err
}

// list keeps a link that leads nowhere: it is a bad file, and not a removed one.
func (f Folder) list() (paths []string, err error) {
	dir, err := os.OpenFile(f.Dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	if err != nil {
		return nil, fmt.Errorf("cannot read the folder: %w", err)
	}
	defer dir.Close()
	for seen := 0; ; {
		entries, err := dir.ReadDir(MaxFiles)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, fmt.Errorf("cannot read the folder: %w", err)
		}
		for _, entry := range entries {
			if isSettings(entry.Name()) && !entry.IsDir() {
				paths = append(paths, filepath.Join(f.Dir, entry.Name()))
			}
		}
		if seen += len(entries); seen > maxEntries || len(paths) > MaxFiles {
			return nil, fmt.Errorf("the folder has more than %d settings files, or %d entries; split it, and run one baton for each part", MaxFiles, maxEntries)
		}
	}
	slices.Sort(paths)
	return paths, nil
}

// isSettings leaves out hidden files, and editors' locks and copies.
func isSettings(name string) bool {
	extension := filepath.Ext(name)
	return (extension == ".yaml" || extension == ".yml") && !strings.ContainsAny(name[:1], ".#~")
}

// Refuse marks each file that cannot run beside an earlier one.
func Refuse(files []File) {
	var taken claims
	for i := range files {
		if file := &files[i]; file.Err == nil {
			if file.Err = taken.clash(file.Config); file.Err == nil {
				taken.add(file.Config)
			}
		}
	}
}

// claims are what only one service of a process can have, and the file that has each.
type claims struct {
	names     map[string]string
	addresses map[netip.Addr]string
	ports     map[config.Port]string
	member    *config.Config // runs the embedded etcd member
	watchdogs watchdogs
}

func (c *claims) add(cfg config.Config) {
	if c.names == nil {
		c.names, c.addresses, c.ports = map[string]string{}, map[netip.Addr]string{}, map[config.Port]string{}
	}
	c.names[cfg.Service] = cfg.File
	c.watchdogs.add(cfg)
	for _, prefix := range cfg.VIP.Addresses {
		c.addresses[prefix.Addr()] = cfg.File
	}
	for _, port := range cfg.GatedPorts() {
		c.ports[port] = cfg.File
	}
	if c.member == nil && hasMember(cfg) {
		c.member = &cfg
	}
}

func (c *claims) clash(cfg config.Config) error {
	found := c.watchdogs.clash(cfg)
	if other, taken := c.names[cfg.Service]; taken {
		found = append(found, cfg.Problem("service", "%s already has the service %s; rename one, or remove one of the files", other, cfg.Service))
	}
	for _, prefix := range cfg.VIP.Addresses {
		if other, taken := c.addresses[prefix.Addr()]; taken {
			found = append(found, cfg.Problem("vip.addresses", "%s already has the address %s; give each service its own", other, prefix.Addr()))
		}
	}
	for _, port := range cfg.GatedPorts() {
		if other, taken := c.ports[port]; taken {
			found = append(found, cfg.Problem("fence.ports", "%s already gates the port %s, on all addresses, so either gate would shut the other's clients out; give each service its own port", other, port))
		}
	}
	if m := c.member; m != nil && hasMember(cfg) && (cfg.Node != m.Node || cfg.Etcd.TLS != m.Etcd.TLS || !reflect.DeepEqual(cfg.Etcd.Embedded, m.Etcd.Embedded)) {
		found = append(found, cfg.Problem("etcd.embedded", "a process runs one etcd member, and %s describes another; give both the same node, etcd.tls and etcd.embedded, data_dir included", m.File))
	}
	return found.Err()
}

func hasMember(cfg config.Config) bool {
	_, listed := cfg.Etcd.Embedded.Member(cfg.Node)
	return listed
}
