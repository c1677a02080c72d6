package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"baton/internal/config"
	"baton/internal/daemon/folder"
	"baton/internal/daemon/web"
	"baton/internal/etcdmember"
	"baton/internal/status"
	"baton/internal/sys/clock"
	"baton/internal/sys/footprint"
	"baton/internal/sys/logging"
	"baton/internal/sys/sdnotify"
)

// maxNamed is the most services that one message lists.
const maxNamed = 20

// folderCores is enough for the largest folder.
const folderCores = 4

// wholeFolder returns the folder that -c names, unless --service selects one of its files.
func wholeFolder(c *cli.Context) (folder.Folder, bool) {
	src, err := sources(c)
	if err != nil || c.IsSet("service") {
		return folder.Folder{}, false
	}
	return folder.Open(src)
}

// usable returns the settings of the files that have no fault.
func usable(files []folder.File) (list []config.Config) {
	for _, file := range files {
		if file.Err == nil {
			list = append(list, file.Config)
		}
	}
	return list
}

func faults(files []folder.File) (all error) {
	for _, file := range files {
		all = errors.Join(all, file.Err)
	}
	return all
}

// readUsable reads a folder in which at least one file must have no fault.
func readUsable(dir folder.Folder) ([]folder.File, error) {
	files, err := dir.ReadSome()
	if err == nil && len(usable(files)) == 0 {
		err = faults(files)
	}
	return files, err
}

// serviceInFolder returns the settings of the folder's service of that name.
func serviceInFolder(dir folder.Folder, name string) (config.Config, error) {
	files, err := readUsable(dir)
	if err != nil {
		return config.Config{}, err
	}
	var names []string
	for _, cfg := range usable(files) {
		if cfg.Service == name {
			return cfg, nil
		}
		names = append(names, cfg.Service)
	}
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	list := strings.Join(names[:min(len(names), maxNamed)], ", ")
	if len(names) > maxNamed {
		list += fmt.Sprintf(", and %d more that `baton status --all` lists", len(names)-maxNamed)
	}
	if name == "" {
		return config.Config{}, usageErrorf("%s is a folder; add --service NAME, with one of: %s", dir.Dir, list)
	}
	return config.Config{}, errors.Join(usageErrorf("no usable file in %s has the service %q; the services are: %s", dir.Dir, name, list), faults(files))
}

// runFolder is `baton run` for a folder. The first usable file's log settings are the process's.
func runFolder(c *cli.Context, dir folder.Folder, signals runSignals) error {
	files, err := readUsable(dir)
	if err != nil {
		return err
	}
	configs := usable(files)
	footprint.Shrink()
	footprint.CollectFor(len(configs))
	footprint.UseCores(min(runtime.GOMAXPROCS(0), folderCores))
	var level slog.LevelVar
	level.Set(configs[0].Log.Level)
	log, flush := logging.Detach(logging.NewHandler(c.App.ErrWriter, configs[0].Log.Format == config.LogJSON, &level))
	defer flush()
	systemd := sdnotify.Starting(configs...)
	runner := folder.NewRunner(log, etcdmember.Keep)
	runner.Apply(files)

	ctx, cancel := context.WithCancel(c.Context)
	defer cancel()
	go func() {
		if runner.Ready() {
			systemd.Follow(ctx, sdnotify.Node{Responds: runner.Responds, Status: func() string { return folderLine(runner) }})
		}
	}()
	go onSignal(ctx, signals.reloads, func() {
		files, err := readAgain(dir.Read)
		if err != nil {
			log.Error("the reload failed, and every service goes on as it is", "err", err)
			return
		}
		if configs := usable(files); len(configs) > 0 {
			level.Set(configs[0].Log.Level)
			footprint.CollectFor(len(configs))
		}
		runner.Apply(files)
		log.Info("read the folder again", "files", len(files))
	})
	go onSignal(ctx, signals.stops, func() {
		var configs []config.Config
		for _, service := range runner.Services() {
			configs = append(configs, service.Config())
		}
		systemd.Stopping(configs...)
		runner.Stop()
	})
	if err = runner.Wait(); errors.Is(err, folder.ErrNoneStarted) {
		return usageError{err}
	}
	return err
}

// folderLine is systemd's status line.
func folderLine(runner *folder.Runner) string {
	services, here, unserved := runner.Services(), 0, 0
	for _, service := range services {
		if l := service.Local(); status.Serving(l, clock.Now()) {
			here++
		} else if l.Records == nil || l.Records.Active() == "" {
			unserved++
		}
	}
	return fmt.Sprintf("services: %d; active here: %d; served by nobody: %d", len(services), here, unserved)
}

// checkFolder is `baton check` for every file.
func checkFolder(c *cli.Context, dir folder.Folder) error {
	if c.Bool("print") {
		return usageErrorf("--print shows one service's settings; add --service NAME")
	}
	files, err := dir.ReadSome()
	if err != nil {
		return err
	}
	folder.Refuse(files)
	bad, trials, powers := 0, etcdTrials{}, powerAnswers{}
	for i := range files {
		file := &files[i]
		if file.Err == nil {
			if file.Err = checkService(c, file.Config, filepath.Base(file.Path)+": ", trials, powers); file.Err != nil && !errors.As(file.Err, new(config.Problems)) {
				file.Err = fmt.Errorf("%s: %w", file.Path, file.Err)
			}
		}
		if file.Err != nil {
			bad++
		}
	}
	if bad > 0 {
		return errors.Join(faults(files), fmt.Errorf("%d of %d files cannot be used", bad, len(files)))
	}
	return nil
}

// pingFolder fails if the process is gone or frozen. It passes while one service
// answers, or a container would be restarted for one bad file.
func pingFolder(c *cli.Context, dir folder.Folder) error {
	files, err := dir.ReadSome()
	if err != nil {
		return err
	}
	answered := false
	for _, cfg := range usable(files) {
		switch report, err := web.AskLocal(c.Context, cfg); {
		case errors.Is(err, web.ErrNotRunning):
			fmt.Fprintf(c.App.Writer, "%s: not running here\n", cfg.Service)
		case err != nil:
			return err
		default:
			answered = true
			fmt.Fprintln(c.App.Writer, sdnotify.Line(report))
		}
	}
	if !answered {
		return fmt.Errorf("baton is running for none of the services in %s", dir.Dir)
	}
	return nil
}
