package hostlock

import (
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// LooksRoomy is a cheap sign, which writes nothing, that dir is writable and far from full. It misses quotas.
func LooksRoomy(dir string) bool {
	const plenty = 64
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil || unix.Faccessat(unix.AT_FDCWD, dir, unix.W_OK|unix.X_OK, unix.AT_EACCESS) != nil {
		return false
	}
	// A total of 0 means that there is no limit.
	return (fs.Blocks == 0 || fs.Bavail >= plenty) && (fs.Files == 0 || fs.Ffree >= plenty)
}

// TryRoom makes and removes what a takeover makes in dir: a folder, and two files with this text.
// A tmpfs with no block left still has room for empty files.
func TryRoom(dir, text string) error {
	folder, err := os.MkdirTemp(dir, ".room")
	if err != nil {
		return err
	}
	defer os.RemoveAll(folder)
	if err := os.WriteFile(filepath.Join(folder, "record"), nil, 0o600); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(folder, "mark"), []byte(text), 0o600)
}
