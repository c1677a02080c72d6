// Package version names this build.
package version

import (
	"runtime/debug"
	"sync"
)

// version is set by release builds:
//
//	go build -ldflags "-X baton/internal/sys/version.version=1.2.3"
var version string

// String returns the linker's version, or else the one that Go recorded.
func String() string { return known() }

var known = sync.OnceValue(func() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
})
