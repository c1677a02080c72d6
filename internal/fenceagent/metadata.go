package fenceagent

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"baton/internal/sys/bounded"
	"baton/internal/sys/program"
)

const (
	metadataLimit = 15 * time.Second
	diskLimit     = 5 * time.Second
	// retryAfter spares each service of a folder its own wait for an agent that hangs.
	retryAfter = 2 * time.Second
)

// metadata is what an agent says of itself.
type metadata struct {
	XMLName    xml.Name    `xml:"resource-agent"`
	Name       string      `xml:"name,attr"`
	Parameters []parameter `xml:"parameters>parameter"`
	Actions    []action    `xml:"actions>action"`

	path string
}

type parameter struct {
	Name       string `xml:"name,attr"`
	Required   string `xml:"required,attr"`
	Deprecated string `xml:"deprecated,attr"`
	Obsoletes  string `xml:"obsoletes,attr"`
	Content    struct {
		Type    string `xml:"type,attr"`
		Default string `xml:"default,attr"`
		Options []struct {
			Value string `xml:"value,attr"`
		} `xml:"option"`
	} `xml:"content"`
}

type action struct {
	Name      string `xml:"name,attr"`
	Automatic string `xml:"automatic,attr"`
}

func parseMetadata(text string) (*metadata, error) {
	decoder := xml.NewDecoder(strings.NewReader(text))
	// All that is used of it is ASCII.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	var m metadata
	switch err := decoder.Decode(&m); {
	case errors.Is(err, io.EOF):
		return nil, errors.New("it printed no metadata; is it a fence agent?")
	case err != nil:
		return nil, fmt.Errorf("its metadata cannot be read (%w); is it a fence agent?", err)
	}
	return &m, nil
}

// parameter finds one by its name, or by the name that it used to have. It returns nil if there is none.
func (m *metadata) parameter(name string) *parameter {
	i := slices.IndexFunc(m.Parameters, func(p parameter) bool { return p.Obsoletes == name })
	if i < 0 {
		i = slices.IndexFunc(m.Parameters, func(p parameter) bool { return p.Name == name })
	}
	if i < 0 {
		return nil
	}
	return &m.Parameters[i]
}

func (m *metadata) can(name string) bool {
	return slices.ContainsFunc(m.Actions, func(a action) bool { return a.Name == name })
}

// pretenders have an off action that may succeed with the power on. Nothing in their metadata tells.
var pretenders = map[string]string{
	"fence_heuristics_ping": "it only pings",
	"fence_kdump":           "it only waits to hear of a crash",
	"fence_evacuate":        "it only reschedules a host's guests",
	"fence_crosslink":       "it takes a node that does not answer for one that is off",
}

// refusal says why the agent's success would not prove a node stopped, or returns nil.
func (m *metadata) refusal() error {
	why := pretenders[m.Name]
	switch {
	case !m.can("off"):
		why = "it has no off action"
	case slices.Contains(m.Actions, action{Name: "on", Automatic: "1"}):
		why = "it cuts a path, and leaves the host running"
	case why == "":
		return nil
	}
	return fmt.Errorf("it powers nothing off: %s; choose an agent for a power switch, a management controller or a hypervisor", why)
}

// catalog keeps each program's metadata until its file changes, so that a fence costs one run and not two.
var catalog = struct {
	sync.Mutex
	byPath map[string]*catalogEntry
}{byPath: map[string]*catalogEntry{}}

type catalogEntry struct {
	version fileVersion
	done    chan struct{}
	// The rest is valid once done is closed.
	metadata *metadata
	err      error
	ended    time.Time
}

type fileVersion struct {
	inode   uint64
	size    int64
	changed unix.Timespec
}

// describe returns an agent's metadata. If ctx ends first, the agent is still heard out, for the next caller.
func describe(ctx context.Context, agent, dir string) (*metadata, error) {
	var path string
	var file unix.Stat_t
	err := onDisk(ctx, program.DiskKey("", []string{agent}, dir), func() (err error) {
		if path, err = program.Resolve("", []string{agent}, dir, environ()); err != nil {
			return err
		}
		return unix.Stat(path, &file)
	})
	if err != nil {
		return nil, err
	}
	entry := lookUp(path, dir, fileVersion{file.Ino, file.Size, file.Ctim})
	select {
	case <-entry.done:
		return entry.metadata, entry.err
	case <-ctx.Done():
		return nil, errors.New("it has not printed its metadata yet")
	}
}

func lookUp(path, dir string, version fileVersion) *catalogEntry {
	catalog.Lock()
	defer catalog.Unlock()
	if entry := catalog.byPath[path]; entry != nil && entry.version == version && !entry.failedLongAgo() {
		return entry
	}
	entry := &catalogEntry{version: version, done: make(chan struct{})}
	catalog.byPath[path] = entry
	go func() {
		defer close(entry.done)
		entry.metadata, entry.err = readMetadata(path, dir, metadataLimit)
		entry.ended = time.Now()
	}()
	return entry
}

func (e *catalogEntry) failedLongAgo() bool {
	select {
	case <-e.done:
		return e.err != nil && time.Since(e.ended) > retryAfter
	default:
		return false
	}
}

func readMetadata(path, dir string, limit time.Duration) (*metadata, error) {
	o := execute(context.Background(), path, dir, "action=metadata\n", limit)
	switch {
	case o.cut:
		return nil, fmt.Errorf("its metadata is larger than the limit of %d KiB", maxOutput>>10)
	case o.err != nil || o.code != 0:
		return nil, fmt.Errorf("it gave no metadata: %w", o.failure(nil))
	}
	m, err := parseMetadata(o.stdout)
	if err == nil {
		m.path = path
	}
	return m, err
}

func onDisk(ctx context.Context, key string, f func() error) error {
	ctx, cancel := context.WithTimeout(ctx, diskLimit)
	defer cancel()
	return bounded.OnDisk(ctx, key, f)
}
