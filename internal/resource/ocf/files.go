package ocf

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"baton/internal/config"
	"baton/internal/sys/account"
	"baton/internal/sys/bounded"
)

// stateDirWait keeps a run_dir that hangs from using up the time for a stop.
const stateDirWait = 2 * time.Second

func root() string { return cmp.Or(os.Getenv("OCF_ROOT"), "/usr/lib/ocf") }

func agentsDir() string { return filepath.Join(root(), "resource.d") }

func path(a config.Agent) string { return filepath.Join(agentsDir(), a.Provider, a.Type) }

// Installed lists the agents on this host.
func Installed() (agents []config.Agent) {
	providers, _ := os.ReadDir(agentsDir()) // what cannot be read offers none
	for _, provider := range providers {
		types, _ := os.ReadDir(filepath.Join(agentsDir(), provider.Name()))
		for _, file := range types {
			if !file.IsDir() && !strings.HasPrefix(file.Name(), ".") {
				agents = append(agents, config.Agent{Provider: provider.Name(), Type: file.Name()})
			}
		}
	}
	return agents
}

// find names the nearest agent if this one is missing. Any other fault shows when it is run.
func find(ctx context.Context, a config.Agent) error {
	return bounded.OnDisk(ctx, path(a), func() error {
		if _, err := os.Stat(path(a)); !errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		var names []string
		for _, installed := range Installed() {
			names = append(names, installed.String())
		}
		if len(names) == 0 {
			return fmt.Errorf("there is no agent in %s; install the package resource-agents", agentsDir())
		}
		return fmt.Errorf("there is no agent %s in %s%s Each folder there is a provider, and holds its agents", a, agentsDir(), config.Suggest(a.String(), names))
	})
}

// stateDir is the agent's HA_RSCTMP. The usual one is root's alone, and is there only if systemd made it.
// Agents of one user share a folder, since some take locks there.
func (a agent) stateDir() string {
	if a.step.User == "" {
		return filepath.Join(a.host.StateDir, "ocf")
	}
	return filepath.Join(a.host.StateDir, "ocf-"+a.step.User)
}

// makeStateDir returns the folder's path even if it cannot be made.
func (a agent) makeStateDir(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, stateDirWait)
	defer cancel()
	dir := a.stateDir()
	err := bounded.OnDisk(ctx, dir, func() error {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
		if a.step.User != "" { // another step, or the umask, may have closed the way
			if err := os.Chmod(a.host.StateDir, 0o755); err != nil {
				return err
			}
		}
		return a.handOver(dir)
	})
	if err != nil {
		return dir, fmt.Errorf("cannot make the folder for the agent's state: %w", err)
	}
	return dir, nil
}

// handOver gives a folder to the step's user.
func (a agent) handOver(dir string) error {
	owner, err := account.Find(a.step.User)
	if owner == nil || err != nil {
		return err
	}
	return os.Lchown(dir, int(owner.UID), -1)
}
