package etcdmember

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"baton/internal/etcdmember/image"
	"baton/internal/store"
	"baton/lease"
)

const snapshotTimeout = 5 * time.Minute

// SaveSnapshot writes etcd's data to a new file, which appears only once it has been read back. It returns the data's revision.
func SaveSnapshot(ctx context.Context, client *lease.Client, path string) (revision int64, err error) {
	if _, err := os.Lstat(path); err == nil {
		return 0, fmt.Errorf("%s exists, and is never overwritten; choose another name", path)
	}
	draft, err := os.CreateTemp(filepath.Dir(path), ".baton-snapshot-") // for its owner alone: it has the heartbeat keys and the shared data
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return 0, fmt.Errorf("cannot write to %s: %w; choose another folder", filepath.Dir(path), cause.Err)
	} else if err != nil {
		return 0, err
	}
	defer os.Remove(draft.Name())
	ctx, cancel := context.WithTimeout(ctx, snapshotTimeout)
	defer cancel()
	if err := errors.Join(store.Admin(client).Snapshot(ctx, draft), draft.Sync(), draft.Close()); err != nil {
		return 0, fmt.Errorf("%w\nno snapshot was saved", err)
	}
	saved, err := image.ReadSnapshot(draft.Name())
	if err != nil {
		return 0, fmt.Errorf("etcd's snapshot cannot be read back, and was not saved: %w", err)
	}
	return saved.Revision, dataDir(filepath.Dir(path)).rename(filepath.Base(draft.Name()), filepath.Base(path))
}
