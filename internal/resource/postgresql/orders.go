package postgresql

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"baton/internal/record"
	"baton/internal/resource/postgresql/rules"
)

// Database is the Report as other nodes and operators get it. It waits for nothing.
func (d *Duty) Database() record.Database {
	var run, stalled string
	var restarted restart
	var condemned bool
	var copies int
	d.locked(func() { // before the report, so that a new run never comes with the old one's state
		if condemned, copies = d.requests.reinit, d.copies; d.latest.err == nil {
			run, stalled, restarted = d.latest.master.run(), d.latest.stalled, d.restarted
		}
	})
	r := d.Report()
	// A primary that has lowered its limits was started with hot_standby off, which means nothing to it now.
	pending := slices.DeleteFunc(slices.Clone(r.PendingRestart), func(name string) bool { return r.Primary && name == "hot_standby" })
	db := record.Database{
		Driven: true, Primary: r.Primary, Timeline: r.Timeline, Streaming: r.Streaming,
		PendingRestart: record.JoinWords(pending), Condemned: condemned, Copies: copies, Task: string(r.Work.Task),
	}
	if r.Answers {
		db.Run, db.Stalled = run, fmt.Sprintf("%.500s", stalled)
		if run != restarted.run {
			db.Restarted = restarted.order
		}
	}
	if r.Streaming {
		db.Lag = r.Lag
	}
	if r.Work.Total > 0 {
		db.Percent = int(min(100*r.Work.Copied/r.Work.Total, 99))
	}
	var synchronous []string
	if records := d.group.View().Records; records != nil {
		for _, m := range records.Members {
			if sender, ok := r.Standbys.Of(m.Node); ok && sender.State == "sync" {
				synchronous = append(synchronous, m.Node)
			}
		}
	}
	db.Synchronous = record.JoinWords(synchronous)
	return db
}

// HasLoaded reports whether the running server has read these settings of the group.
func (d *Duty) HasLoaded(settings map[string]string) bool {
	now := d.lastSight()
	loaded, err := time.Parse(time.RFC3339Nano, now.Loaded)
	if now.err != nil || err != nil {
		return false
	}
	text, _ := d.read(d.inData(groupConf)) // then it has not
	var info os.FileInfo
	err = d.asOwner(func() (err error) {
		info, err = os.Stat(d.inData(groupConf))
		return err
	})
	return err == nil && text == groupText(settings) && !loaded.Before(info.ModTime())
}

// Answer returns the orders with the open one answered. It changes nothing: Obey does, once the answer is recorded.
func (d *Duty) Answer(ctx context.Context, orders record.Orders) record.Orders {
	o, view := &orders.Latest, d.group.View()
	var err error
	switch {
	case handsOffNow(view):
		err = errors.New("the group is paused, or baton is stopping there")
	case o.Action == record.ChangeSettings:
		var next map[string]string
		if next, err = d.changeSettings(ctx, orders, len(view.Records.Members)); err == nil {
			orders.Settings, orders.SettingsID = next, o.ID
		}
	case o.Action == record.TellLimits:
		o.Running = d.Report().Limits
		o.Wanted, err = d.wantedLimits(ctx)
	case o.Action == record.RestartServer && !d.Report().Answers:
		err = errors.New("its server does not answer, and baton starts such a one by itself; see `baton status`")
	case o.Action == record.RestartServer:
		o.Reports = true
		err = d.try(ctx, d.ownSettings()) // a server that runs is better than one that cannot start
	case o.Action != record.CopyAfresh:
		err = fmt.Errorf("its baton does not know the order %.70q; upgrade it", o.Action)
	case !view.Standby:
		err = errors.New("only a standby can be copied afresh")
	case d.exists(filepath.Join(d.inHome(savedDir), "data")):
		err = fmt.Errorf("%s holds an earlier database; move or delete that first", filepath.Join(d.inHome(savedDir), "data"))
	}
	if o.Answered, o.Set, o.Reset = true, nil, nil; err != nil {
		o.Refusal = fmt.Sprintf("%.2000s", err)
	}
	return orders
}

// Obey begins what Answer has agreed to.
func (d *Duty) Obey(o record.Order) error {
	switch {
	case o.Refusal != "":
	case o.Action == record.RestartServer:
		d.Restart(o.ID)
	case o.Action == record.CopyAfresh:
		return d.Reinit()
	}
	return nil
}

func (s *server) ownSettings() map[string]string {
	text, _ := s.read(s.inData(groupConf)) // then there are none
	return rules.ParseGroup(text)
}

func (s *server) changeSettings(ctx context.Context, orders record.Orders, nodes int) (map[string]string, error) {
	if orders.SettingsID == 0 { // etcd may have been wiped
		orders.Settings = s.ownSettings()
	}
	next, err := rules.ChangeGroup(orders.Settings, orders.Latest.Set, orders.Latest.Reset, nodes)
	if err != nil {
		return nil, err
	}
	return next, s.try(ctx, next)
}

var complaint = regexp.MustCompile(`(?m)(?:LOG|FATAL|HINT|DETAIL):  (.*)$|^postgres: (.*)$`)

// try has PostgreSQL go through the first part of a start, with these settings for the group. That takes a data directory
// with no server in it, so it gets a folder of links. It ends before anything is written, or any memory is taken.
func (s *server) try(ctx context.Context, settings map[string]string) error {
	const computesAtStart = 15
	if err := s.usable(); err != nil {
		return err
	}
	bin, err := s.findBin(s.version())
	if err != nil {
		return err
	}
	dir := Home(s.DataDir) + "-trial"                                           // beside the data directory, so that relative paths lead to the same files
	defer func() { _ = s.asOwner(func() error { return os.RemoveAll(dir) }) }() // or else the next trial does
	if err := s.asOwner(func() error { return s.layTrial(dir, settings) }); err != nil {
		return fmt.Errorf("cannot try the settings: %w", err)
	}
	asked := "max_connections"
	if s.version() >= computesAtStart {
		asked = "shared_memory_size" // for this it also compares settings with each other, and loads the libraries
	}
	const script = `LC_ALL=C "$1" -D "$2" -C "$3" -c data_directory="$2" -c lc_messages=C -c log_destination=stderr 2>&1 && echo && echo accepted; true`
	out, err := s.shell(ctx, false, script, filepath.Join(bin, "postgres"), dir, asked)
	if err != nil || strings.HasSuffix(strings.TrimSpace(out), "\naccepted") {
		return err
	}
	var said []string
	for _, match := range complaint.FindAllStringSubmatch(strings.ReplaceAll(out, dir, s.DataDir), -1) {
		if text := match[1] + match[2]; !strings.HasPrefix(text, "skipping missing") && text != "database system is shut down" {
			said = append(said, text)
		}
	}
	if len(said) == 0 {
		said = []string{strings.TrimSpace(out)}
	}
	return errors.New("PostgreSQL would not start: " + strings.Join(said, "; "))
}

func (s *server) layTrial(dir string, settings map[string]string) error {
	entries, err := os.ReadDir(s.DataDir)
	if err = errors.Join(err, os.RemoveAll(dir), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	for _, e := range entries {
		if name := e.Name(); name != groupConf && !strings.HasPrefix(name, "postmaster.") {
			err = errors.Join(err, os.Symlink(s.inData(name), filepath.Join(dir, name)))
		}
	}
	return errors.Join(err, os.WriteFile(filepath.Join(dir, groupConf), []byte(groupText(settings)), 0o600))
}

// wantedLimits returns those that the server's files ask for.
func (s *server) wantedLimits(ctx context.Context) (rules.Limits, error) {
	limits := rules.Limits{}
	for _, name := range rules.LimitNames() {
		out, err := s.tool(ctx, s.version(), "postgres", "-D", s.DataDir, "-C", name)
		if err == nil {
			limits[name], err = strconv.Atoi(strings.TrimSpace(out))
		}
		if err != nil {
			return nil, err
		}
	}
	return limits, nil
}
