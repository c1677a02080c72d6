package lease

import (
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"
	"time"

	"baton/internal/sys/bounded"
)

// fileTimeout is how long a file system has to deliver a certificate or a password.
const fileTimeout = 2 * time.Second

// fileReads holds the read under way of each path. Callers share it, so that a file system
// which never answers costs one thread, and delays only those who come in its first moments.
var fileReads sync.Map

type fileRead struct {
	data []byte
	err  error
}

func readFile(setting, path string, limit int64) ([]byte, error) {
	shared, _ := fileReads.LoadOrStore(path, sync.OnceValue(func() fileRead {
		late := fileRead{err: fmt.Errorf("%s was not read within %v; keep it on a local disk", path, fileTimeout)}
		return bounded.Start(func() fileRead {
			defer fileReads.Delete(path)
			data, err := readRegularFile(path, limit)
			return fileRead{data, err}
		}).Wait(fileTimeout, late)
	}))
	read := shared.(func() fileRead)()
	if read.err != nil {
		return nil, fmt.Errorf("%s: %w", setting, read.err)
	}
	return read.data, nil
}

func readRegularFile(path string, limit int64) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // opening a pipe would block
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a regular file", path)
	}
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if err == nil && int64(len(data)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %d bytes", path, limit)
	}
	return data, err
}
