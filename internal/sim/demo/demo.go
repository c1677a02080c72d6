// Package demo runs a whole group on this machine, through two failovers, and
// tells what happened.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"time"

	"baton/internal/sim/lab"
	"baton/internal/sim/lab/netns"
)

// limit leaves time to clean up within 45 seconds.
const limit = 40 * time.Second

var nodeNames = []string{"a", "b", "c"}

// Run plays the demo and writes its timeline to out. It fails if a promise was
// broken or a step did not happen. It must be called from `baton demo`, before
// anything else is done: it runs this program again, in namespaces and as etcd.
func Run(ctx context.Context, out io.Writer) (err error) {
	lab.ServeEtcdIfAsked()
	unavailable := netns.Enter()

	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	// A reader that goes away must not end the demo before it has cleaned up.
	// SIGPIPE is no reason to stop, since a write to a closed socket raises it too.
	brokenPipes := make(chan os.Signal, 1)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	defer signal.Stop(brokenPipes)
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()

	var where site
	if unavailable == nil {
		where, unavailable = newNetworkSite()
	}
	if unavailable != nil {
		fmt.Fprintf(out, "Running hooks only, on loopback, with no floating address:\n%v.\n\n", unavailable)
		if where, err = newLoopbackSite(); err != nil {
			return err
		}
	}
	g, err := newGroup(where, out)
	if err != nil {
		return errors.Join(err, where.close())
	}
	defer func() { err = errors.Join(err, g.close()) }()

	fmt.Fprintf(out, "%s\n\n", where.describe())
	outages, err := g.play(ctx)
	g.timeline.flush(time.Now())
	if errors.Is(ctx.Err(), context.Canceled) {
		return errors.New("the demo was interrupted")
	}
	if err != nil {
		g.printLogs(out)
	}
	if err = errors.Join(err, g.brokenPromises()); err != nil {
		return err
	}
	fmt.Fprintf(out, "\n%s\n  clean stop  %s\n  cut off     %s\n%s\n",
		where.outageTitle(), brief(outages.stop), brief(outages.cut), where.verdict())
	return nil
}

type outages struct{ stop, cut time.Duration }

func (g *group) play(ctx context.Context) (o outages, err error) {
	g.timeline.step("Starting etcd and the nodes a, b and c")
	if err := g.site.start(ctx); err != nil {
		return o, err
	}
	for _, name := range nodeNames {
		if err := g.startNode(name); err != nil {
			return o, err
		}
	}
	first, err := g.awaitSteady(ctx)
	if err != nil {
		return o, err
	}

	g.timeline.step("Stopping %s cleanly, with SIGTERM", first)
	if o.stop, err = g.failOver(ctx, first, func() error { return g.nodes[first].Signal(syscall.SIGTERM) }); err != nil {
		return o, err
	}
	if err := g.await(ctx, first+" to exit", func() bool { return !g.nodes[first].Running() }); err != nil {
		return o, err
	}
	if code := g.nodes[first].ExitCode(); code != 0 {
		return o, fmt.Errorf("node %s exited with status %d after SIGTERM", first, code)
	}

	g.timeline.step("Starting %s again", first)
	if err := g.startNode(first); err != nil {
		return o, err
	}
	second, err := g.awaitSteady(ctx)
	if err != nil {
		return o, err
	}

	g.timeline.step("Cutting %s off, without telling it", second)
	if o.cut, err = g.failOver(ctx, second, func() error { return g.site.setCut(second, true) }); err != nil {
		return o, err
	}

	g.timeline.step("Reconnecting %s", second)
	if err := g.site.setCut(second, false); err != nil {
		return o, err
	}
	third, err := g.awaitSteady(ctx)
	if err == nil && third == second {
		err = fmt.Errorf("node %s took the role back, and should have stayed a standby", second)
	}
	return o, err
}

// failOver deals a fault to the active node, and waits for a successor that serves.
func (g *group) failOver(ctx context.Context, from string, fault func() error) (time.Duration, error) {
	began := time.Now()
	if err := fault(); err != nil {
		return 0, err
	}
	var outage lab.Outage
	if err := g.await(ctx, "a successor to "+from, func() (over bool) {
		outage, over = g.site.outage(from, began, g.hooks.events())
		return over
	}); err != nil {
		return 0, err
	}
	g.timeline.add(outage.End, outage.To, serves, "serves, after an outage of %s", brief(outage.Duration()))
	return outage.Duration(), nil
}

func brief(d time.Duration) string {
	if d < time.Second {
		return fmt.Sprintf("%.0f ms", d.Seconds()*1000)
	}
	return fmt.Sprintf("%.2f s", d.Seconds())
}
