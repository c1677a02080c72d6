package client

import (
	"context"
	"fmt"
	"time"

	"baton/internal/store"
)

// Test for these with errors.Is. After any of them, nothing has changed.
var (
	// ErrNotActive means that the term is over, or that Config.Node does not hold it.
	ErrNotActive = store.ErrNotActive
	// ErrLimit means a bad key, or too much data. A key is up to 128 letters, digits, dots,
	// dashes and underscores, and a value up to 64 KiB. There may be 100 keys, and 1 MiB in all.
	ErrLimit = store.ErrDataLimit
	// ErrHeldBack means that the data was written with another app_version than this client's.
	ErrHeldBack = store.ErrHeldBack
)

// dataTimeout bounds a call whose context has no deadline.
const dataTimeout = 10 * time.Second

func bounded(ctx context.Context) (context.Context, context.CancelFunc) {
	if _, ok := ctx.Deadline(); ok {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, dataTimeout)
}

// Data is all that the active has handed to its standbys, at one moment.
type Data struct {
	Seq        uint64 // counts the changes
	AppVersion string // of the last writer
	Values     map[string][]byte
}

// Data reads the shared data from etcd. Like Put and Delete, it gives up after
// 10 seconds if ctx has no deadline.
func (c *Client) Data(ctx context.Context) (Data, error) { return c.read(ctx, false) }

// DataOfAnyVersion is Data without ErrHeldBack, for converting the data in an upgrade.
func (c *Client) DataOfAnyVersion(ctx context.Context) (Data, error) { return c.read(ctx, true) }

func (c *Client) read(ctx context.Context, anyVersion bool) (Data, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	d, err := c.store.ReadData(ctx)
	if err == nil && !anyVersion {
		err = d.CheckVersion(c.appVersion)
	}
	if err != nil {
		return Data{}, err
	}
	return Data{Seq: d.Seq, AppVersion: d.AppVersion, Values: d.Values}, nil
}

// Put sets a key, if Config.Node still holds the given term: a Leader's, or a
// supervisor.Event's. After an error other than ErrNotActive and ErrLimit the
// change may yet be made, but at most once, and never after a later change or the term's end.
func (c *Client) Put(ctx context.Context, term uint64, key string, value []byte) error {
	return c.write(ctx, store.DataChange{Term: term, Key: key, Value: value})
}

// Delete removes a key, on the same conditions as Put. The key need not exist.
func (c *Client) Delete(ctx context.Context, term uint64, key string) error {
	return c.write(ctx, store.DataChange{Term: term, Key: key, Delete: true})
}

func (c *Client) write(ctx context.Context, change store.DataChange) error {
	if change.Term == 0 {
		return fmt.Errorf("%w, and 0 is no term; give the one in which this node became active", ErrNotActive)
	}
	ctx, cancel := bounded(ctx)
	defer cancel()
	change.Node, change.AppVersion = c.node, c.appVersion
	return c.store.WriteData(ctx, change)
}
