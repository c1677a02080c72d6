package daemon

import (
	"context"
	"sync/atomic"
	"time"

	"baton/internal/core"
	"baton/internal/record"
	"baton/internal/resource/postgresql"
	"baton/internal/resource/postgresql/rules"
	"baton/internal/sys/clock"
)

const (
	// databasePace is how soon a change of the database reaches the member record.
	databasePace = 500 * time.Millisecond
	// lagPace is the least time between two writes for the lag alone.
	lagPace = 5 * time.Second
	// ordersPoll makes up for a hint that is late.
	ordersPoll = 10 * time.Second
	// answerTimeout bounds the trial of a setting.
	answerTimeout = 20 * time.Second
)

// database carries operators' orders from etcd to the PostgreSQL driver, and the driver's state back.
type database struct {
	s    *Service
	duty *postgresql.Duty
	// loaded is the record.Database's Loaded.
	loaded atomic.Pointer[record.Instance]

	// The rest belongs to followOrders.
	orders   record.Orders
	answered record.Order // by this instance, and not yet known to be recorded
	applied  record.Instance
}

func (s *Service) startDatabase() {
	duty, ok := s.duty.duty.(*postgresql.Duty)
	if !ok {
		return
	}
	d := &database{s: s, duty: duty}
	d.loaded.Store(new(record.Instance))
	s.database = d
	s.workers.Go(d.publish)
	go d.followOrders() // not waited for, since the database's disk may hang
}

// Database returns the state of this node's database, with nothing rounded. It is zero without the driver.
func (s *Service) Database() record.Database {
	if s.database == nil {
		return record.Database{}
	}
	loaded := *s.database.loaded.Load() // first, so that it never comes with the pending restarts of older settings
	state := s.database.duty.Database()
	state.Loaded = loaded
	return state
}

func (d *database) publish() {
	var told record.Database
	var toldAt time.Time
	for clock.Sleep(d.s.ctx, databasePace) {
		now := d.s.Database().Rounded()
		butForLag := now
		butForLag.Lag = told.Lag
		if butForLag != told || now != told && time.Since(toldAt) > lagPace {
			told, toldAt = now, time.Now()
			dutyGroup{d.s}.post(core.DatabaseSeen{Database: now})
		}
	}
}

func (d *database) followOrders() {
	changed := make(chan struct{}, 1)
	d.s.store.WatchOrders(d.s.ctx, func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})
	for stale := true; ; {
		if stale {
			stale = d.refresh() != nil // the core reports an etcd that fails, and a command a damaged record
		}
		var again <-chan time.Time
		if loaded := d.noteLoaded(); stale || !loaded {
			again = time.After(databasePace)
		}
		select {
		case <-d.s.ctx.Done():
			return
		case <-changed:
			stale = true
		case <-time.After(ordersPoll):
			stale = true
		case <-again:
		}
	}
}

// refresh reads the orders, and answers one that is for this instance.
func (d *database) refresh() error {
	ctx, cancel := context.WithTimeout(d.s.ctx, callTimeout)
	orders, err := d.s.store.ReadOrders(ctx)
	cancel()
	if err == nil && orders.Latest.IsOpen() && orders.Latest.To == d.s.instance {
		orders, err = d.answer(orders)
	}
	if err != nil {
		return err
	}
	d.orders = orders
	if o := orders.Latest; o.Answered && o.ID == d.answered.ID {
		d.answered = record.Order{}
		if o.Action == record.RestartServer && o.Refusal == "" {
			dutyGroup{d.s}.post(core.RestartAsked{})
		}
		if err := d.duty.Obey(o); err != nil {
			d.s.log.Warn("cannot carry out `baton postgresql "+string(o.Action)+"`", "err", err)
		}
	}
	if orders.SettingsID != 0 && orders.SettingsID != d.applied {
		d.applied = orders.SettingsID
		// Each node checks for itself, since the record may have been written by other means.
		settings, err := rules.ChangeGroup(nil, orders.Settings, nil, 0)
		if err == nil {
			err = d.duty.Apply(settings)
		}
		if err != nil {
			d.s.log.Warn("keeping PostgreSQL's settings as they are, since the group's are bad; mend them with `baton postgresql set`", "err", err)
		}
	}
	return nil
}

func (d *database) answer(orders record.Orders) (record.Orders, error) {
	trial, cancel := context.WithTimeout(d.s.ctx, answerTimeout)
	defer cancel()
	orders = d.duty.Answer(trial, orders)
	d.answered = orders.Latest
	write, cancel := context.WithTimeout(d.s.ctx, callTimeout)
	defer cancel()
	return d.s.store.WriteOrders(write, orders)
}

// noteLoaded reports whether the server has read the group's settings, if there are any.
func (d *database) noteLoaded() bool {
	id := d.orders.SettingsID
	if id != 0 && id != *d.loaded.Load() && !d.duty.HasLoaded(d.orders.Settings) {
		return false
	}
	d.loaded.Store(&id)
	return true
}
