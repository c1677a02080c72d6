// Package gate has the kernel stop a service's traffic at a deadline, with no process alive to do it.
//
// A gate is a pair of nftables tables whose rules refuse the traffic unless a set named "open" has
// elements, and those elements time out. The package has no clock and makes no decisions.
package gate

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sys/unix"
)

// MinSpan is the shortest timeout that is safe to ask for. The kernel rounds down to
// ticks of up to 10 ms, and takes 0 to mean for ever.
const MinSpan = 20 * time.Millisecond

var (
	// ErrLate says that Open changed nothing, since its ticket had timed out, was used or was flushed.
	ErrLate = errors.New("the gate's ticket was gone when the kernel came to the refresh")
	// ErrMissing says that Ticket found no table, and was not to rebuild it.
	ErrMissing = errors.New("the gate's table is missing")
	// ErrUnknown says that Shut was told of no ports or addresses, and found none in the kernel.
	ErrUnknown = errors.New("there is no gate to shut, and no ports or addresses to make one for")
)

// Gate is one service's gate. Its methods may be called from any goroutine, one at a time.
type Gate struct {
	kernel  *Kernel
	name    Name
	onFlush func()

	// Guarded by kernel.mu:
	ticket  uint32 // the key of the latest ticket; 0 for none
	covered Spec   // what this Gate last wrote
	open    bool   // Open wrote that, so a refresh need not write it again
	// lingering starts afresh at each Open, after which the service renews its addresses.
	lingering lingering
}

// Ticket allows one Open within life. With rebuild it first makes the table that holds
// tickets, if that is missing. It never affects traffic.
func (g *Gate) Ticket(life time.Duration, rebuild bool) error {
	if life < MinSpan {
		return fmt.Errorf("a ticket for %s is under the least of %s", life, MinSpan)
	}
	return g.kernel.do(func(c *conn) error {
		// A key of its own keeps a stalled Open, also another process's, from using a later ticket.
		g.ticket = rand.Uint32() | 1
		t := c.inet(g.name)
		if rebuild {
			t.create()
			t.declareSets()
		}
		t.addTicket(g.ticket, life)
		err := c.commit()
		if errors.Is(err, unix.ENOENT) {
			return ErrMissing
		}
		return err
	})
}

// Open lets traffic pass for span from when the kernel takes the request, and no longer. It uses up the
// latest ticket, or fails with ErrLate. With rebuild, or if s is new, it also writes the rules.
// It fails while an address that only an earlier gate covered is still on this host.
// After any other error, the gate may or may not have opened.
func (g *Gate) Open(s Spec, span time.Duration, rebuild bool) error {
	if span < MinSpan {
		return fmt.Errorf("cannot open the gate for %s, which is under the least of %s", span, MinSpan)
	}
	s = union(s)
	if err := s.validate(); err != nil {
		return err
	}
	return g.kernel.do(func(c *conn) error {
		ticket := g.ticket
		g.ticket = 0
		if ticket == 0 {
			return ErrLate
		}
		if !g.open {
			if err := g.refuseStrays(c, s); err != nil {
				return err
			}
		}
		rebuild = rebuild || !g.open || !s.equal(g.covered)
		g.open, g.lingering = false, lingering{}
		err := c.open(g.name, s, span, ticket, rebuild)
		switch {
		case err == nil:
			g.covered, g.open = s, true
		case errors.Is(err, unix.ENOENT):
			if rebuild { // a missing module has the same error number
				if cause := c.rehearse(s); cause != nil {
					return cause
				}
			}
			return ErrLate
		}
		return err
	})
}

func (c *conn) open(name Name, s Spec, span time.Duration, ticket uint32, rebuild bool) error {
	tables := c.tablesFor(name, s)
	if rebuild && !s.hasIPv4() {
		stale, err := c.arp(name).exists()
		if err != nil {
			return err
		}
		if stale {
			c.arp(name).remove()
		}
	}
	for _, t := range tables {
		if rebuild {
			t.create()
			t.declareSets()
		}
		t.openFor(span)
	}
	// The span counts from the lines above, so the ticket must be found alive after them.
	c.inet(name).deleteTicket(ticket)
	if rebuild {
		for _, t := range tables {
			t.uncover()
			t.cover(s)
			t.writeRules(s)
		}
	}
	return c.commitUnbarred(name)
}

// Shut stops the traffic of s, and of whatever the gate covered before. It voids all tickets.
// Until Open, Lift or the end of the Kernel, not even a flush of the ruleset lets that traffic pass.
func (g *Gate) Shut(s Spec) error {
	return g.kernel.do(func(c *conn) error {
		g.ticket, g.open = 0, false
		found, unread := c.covered(g.name) // no reason to leave open what is known
		all := union(s, found, g.covered)
		if all.empty() {
			// A table with only tickets stops nothing, but an Open may be on its way to it.
			c.inet(g.name).shut()
			if err := c.commit(); !errors.Is(err, unix.ENOENT) {
				unread = errors.Join(unread, err)
			}
			return errors.Join(ErrUnknown, unread)
		}
		if err := all.validate(); err != nil {
			return err
		}
		g.covered = all
		for _, t := range c.tablesFor(g.name, all) {
			t.create()
			t.declareSets()
			t.shut()
			t.cover(all)
			t.writeRules(all)
		}
		if err := c.commit(); err != nil {
			return explainRules(err)
		}
		return errors.Join(unread, c.bar(g.name, all))
	})
}

// Lift removes the gate, if there is one. With purge it first ends the connections that the
// gate has cut, and fails while one of its addresses is still on this host.
func (g *Gate) Lift(purge bool) error {
	if purge {
		var all Spec
		var found lingering
		err := g.kernel.do(func(c *conn) error {
			inKernel, err := c.covered(g.name)
			all, found = union(inKernel, g.covered), g.lingering
			return err
		})
		if err == nil {
			err = purgeConnections(all, found) // outside the lock: with many sockets it would delay other gates
		}
		if err != nil && !errors.Is(err, errNoNftables) {
			return err
		}
	}
	err := g.kernel.do(func(c *conn) error {
		g.ticket, g.open = 0, false
		found, err := c.existing(g.name)
		if err != nil {
			return err
		}
		for _, t := range found {
			t.remove()
		}
		if err = c.commitUnbarred(g.name); err == nil {
			g.covered = Spec{}
		}
		return err
	})
	if errors.Is(err, errNoNftables) {
		return nil
	}
	return err
}

// Close stops the calls of onFlush. A shut gate stays shut, but can now be deleted or flushed.
func (g *Gate) Close() {
	k := g.kernel
	k.watchers.remove(g)
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.conn != nil && len(k.conn.bars[g.name]) > 0 {
		_ = k.conn.commitUnbarred(g.name) // at worst the bar ends with the process
	}
}
