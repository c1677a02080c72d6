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

// Shrink trades a little CPU for memory. Call it once.
func Shrink() {
	runtime.MemProfileRate = 0
	CollectFor(1)
	time.AfterFunc(settled, debug.FreeOSMemory)
}

// CollectFor paces the garbage collector for a number of services, unless GOGC does. Go lets
// a heap grow to 4 MB before it first collects, which is twice what an idle node needs.
// But with hundreds of services, frequent collections would delay their heartbeats.
func CollectFor(services int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(min(25+services/10, 100))
	}
}

// UseCores sets how many cores Go uses, unless GOMAXPROCS does. By default it uses
// all, and each has caches of its own and a thread that is woken to look for work.
func UseCores(n int) {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(n)
	}
}
