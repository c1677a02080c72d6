package cli

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"baton/internal/control/follow"
	"baton/internal/record"
	"baton/internal/status"
)

// probeEvery spaces a watch's probes, each of which may add an entry to etcd's log.
const probeEvery = 5 * time.Second

const clearScreen = "\x1b[H\x1b[2J"

func watchStatus(c *cli.Context, g group) error {
	ctx, stop := signal.NotifyContext(c.Context, syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	screen := screen{out: c.App.Writer, log: c.App.ErrWriter, json: c.Bool("json"), redraw: isTerminal(c.App.Writer), named: c.String("service")}
	var etcd status.Etcd
	var probed time.Time
	err := follow.Each(ctx, g.Store, func(s *record.Snapshot, err error) (bool, error) {
		first := screen.shown == ""
		if err != nil {
			if first && !follow.Passing(err) {
				return true, err
			}
			probed = time.Time{}
			return false, screen.show(g.localView(ctx, err))
		}
		if first {
			if err := g.Exists(ctx, s); err != nil {
				return true, err
			}
		}
		if time.Since(probed) > probeEvery {
			etcd, probed = g.probe(ctx), time.Now()
		}
		if ctx.Err() != nil {
			return true, nil // the probe was cut short
		}
		report := status.Build(g.Config.Service, s)
		report.SetEtcd(etcd)
		return false, screen.show(&report, nil)
	})
	if ctx.Err() != nil {
		return nil
	}
	return err
}

// screen shows a series of reports.
type screen struct {
	out, log     io.Writer
	json, redraw bool
	named        string // by --service
	shown        string // the gist of the last one
}

// show takes a report, a failure to read etcd, or both.
func (s *screen) show(report *status.Report, failure error) error {
	now := time.Now().Format(time.DateTime)
	if s.redraw && !s.json {
		frame := clearScreen + now + " (Ctrl-C ends the watch)\n\n"
		if report != nil {
			frame += statusText(*report, s.named)
		}
		if failure != nil {
			frame += "\n" + failure.Error() + "\n"
		}
		s.shown = frame
		_, err := io.WriteString(s.out, frame)
		return err
	}
	next := gist(report)
	if next == s.shown {
		return nil
	}
	s.shown = next
	if failure != nil {
		fmt.Fprintln(s.log, "baton:", strings.ReplaceAll(failure.Error(), "\n", "\nbaton: "))
	}
	switch {
	case report == nil:
		return nil
	case s.json:
		return printJSON(s.out, *report, "")
	}
	_, err := fmt.Fprintf(s.out, "--- %s\n%s\n", now, statusText(*report, s.named))
	return err
}

// gist is a report less what ticks, so that the passing of time is no change.
func gist(report *status.Report) string {
	if report == nil {
		return "no view"
	}
	still := *report
	if l := still.Local; l != nil {
		still.Local, still.Warnings = &status.Local{Node: l.Node, Role: l.Role, Serving: l.Serving}, nil
	}
	var text strings.Builder
	_ = printJSON(&text, still, "") // neither a Report nor a Builder can fail
	return text.String()
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok || os.Getenv("TERM") == "dumb" {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}
