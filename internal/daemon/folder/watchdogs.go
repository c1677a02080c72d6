package folder

import (
	"path/filepath"
	"slices"

	"baton/internal/config"
	"baton/internal/guard/watchdog"
)

// watchdogs holds the first file that names each watchdog. Services that share one need one
// run_dir: after a crash, each must see the others' marks before it feeds or stops the device.
type watchdogs []watchdogUser

type watchdogUser struct{ file, device, runDir string }

func (w *watchdogs) add(cfg config.Config) {
	device := cfg.Fence.Watchdog.Device
	if device != "" && !cfg.WitnessOnly && !slices.ContainsFunc(*w, func(u watchdogUser) bool { return u.device == device }) {
		*w = append(*w, watchdogUser{cfg.File, device, filepath.Clean(cfg.RunDir)})
	}
}

func (w watchdogs) clash(cfg config.Config) config.Problems {
	device := cfg.Fence.Watchdog.Device
	if device == "" || cfg.WitnessOnly {
		return nil
	}
	for _, u := range w {
		if u.runDir != filepath.Clean(cfg.RunDir) && watchdog.Identify(u.device) == watchdog.Identify(device) {
			return config.Problems{cfg.Problem("fence.watchdog.device", "%s has the same watchdog and another run_dir, so one service could stop the other's watchdog; "+
				"set run_dir: %s here too, or name another device", u.file, u.runDir)}
		}
	}
	return nil
}
