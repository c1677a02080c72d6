// Package footprint keeps a process of baton's own small. It changes the whole
// Go runtime, so the library never calls it for its host program.
package footprint

import (
	"os"
	"runtime"
	"runtime/debug"
	"time"
)

// settled is when start-up's garbage is certain to be garbage.
const settled = 3 * time.Second

// Shrink trades a little CPU for memory. Go lets a heap grow to 4 MB before it
// first collects, which is twice what an idle node needs. It also uses every core,
// and each has caches of its own and a thread that is woken to look for work.
// GOGC and GOMAXPROCS in the environment overrule it.
func Shrink(cores int) {
	runtime.MemProfileRate = 0
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(cores, runtime.GOMAXPROCS(0)))
	}
	time.AfterFunc(settled, debug.FreeOSMemory)
}
